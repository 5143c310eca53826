// The error that the spacing of a uniform mesh gives each level, with one member in each lane.
//
// It is the twin of `spacing_errors` in _estimate/collocation.py, which explains the method and hands over its
// constants and tables. The tables are the same for all members.
#pragma once

#include "members.h"

namespace lsfjax::LSFJAX_TARGET::spacing {

// With N intervals there are N - 1 points and N middles. The half grid has both, from the first middle on.
enum SpacingArray {
  kValues,
  kVectors,   // one row a point
  kDiagonal,  // of the matrix
  kPoints,    // the potential, in the user's units
  kMiddles,
  kClose,  // empty if there is no close look
  kGiven,
  kToMiddles,  // one row a middle, and then one for the slope at each wall
  kWindows,    // one row a window, on the half grid
  kWaves,      // N even cosines, then N odd ones, each set with a row for each of the first half of the close samples
  kCosines,    // the same cosines in that order, one a row, on the half grid
  kResult      // the errors, and then the slopes at each wall
};

struct Given {
  Lanes floor, unit, safety, felt, unresolved_dip;
};

constexpr double kPi = 3.141592653589793;
constexpr int kBlock = kRegisters == 32 ? 4 : 3;  // rows and columns of a product that stay in registers

// NaN in `a` comes through.
inline Lanes at_most(Lanes a, Lanes limit) { return a > limit ? limit : a; }
inline Lanes larger(Lanes a, Lanes b) { return ((a > b) | (a != a)) ? a : b; }

template <int kRows, int kColumns>
inline void multiply_block(const double* table, int inner, const Lanes* right, int columns, Lanes* result) {
  Lanes sums[kRows][kColumns] = {};
  for (int k = 0; k < inner; k++) {
#pragma GCC unroll 8
    for (int r = 0; r < kRows; r++) {
#pragma GCC unroll 8
      for (int c = 0; c < kColumns; c++) sums[r][c] += table[r * inner + k] * right[k * columns + c];
    }
  }
  for (int r = 0; r < kRows; r++)
    for (int c = 0; c < kColumns; c++) result[r * columns + c] = sums[r][c];
}

template <int kRows>
inline void multiply_rows(const double* table, int inner, const Lanes* right, int columns, Lanes* result) {
  int c = 0;
  for (; c + kBlock <= columns; c += kBlock)
    multiply_block<kRows, kBlock>(table, inner, right + c, columns, result + c);
  for (; c + 2 <= columns; c += 2) multiply_block<kRows, 2>(table, inner, right + c, columns, result + c);
  if (c < columns) multiply_block<kRows, 1>(table, inner, right + c, columns, result + c);
}

// result = table @ right.
inline void multiply(const double* table, int rows, int inner, const Lanes* right, int columns, Lanes* result) {
  int r = 0;
  for (; r + kBlock <= rows; r += kBlock)
    multiply_rows<kBlock>(table + r * inner, inner, right, columns, result + r * columns);
  for (; r < rows; r++) multiply_rows<1>(table + r * inner, inner, right, columns, result + r * columns);
}

// result = vector @ table, which reads the table once from start to end.
inline void combine_rows(const Lanes* vector, int inner, const double* table, int columns, Lanes* __restrict result) {
  constexpr int kAtOnce = 8;
  for (int c = 0; c < columns; c++) result[c] = all(0);
  int k = 0;
  for (; k + kAtOnce <= inner; k += kAtOnce) {
    Lanes factors[kAtOnce];
    for (int r = 0; r < kAtOnce; r++) factors[r] = vector[k + r];
    for (int c = 0; c < columns; c++) {
      Lanes sum = result[c];
#pragma GCC unroll 8
      for (int r = 0; r < kAtOnce; r++) sum += table[(k + r) * columns + c] * factors[r];
      result[c] = sum;
    }
  }
  for (; k < inner; k++)
    for (int c = 0; c < columns; c++) result[c] += table[k * columns + c] * vector[k];
}

class Estimator {
 public:
  explicit Estimator(const Job& job)
      : N_(int(job.own_size(kMiddles))),
        count_(int(job.own_size(kValues))),
        looks_(int(job.own_size(kClose))),
        windows_(int(job.length(kWindows, 1))),
        memory_((7 * N_ + windows_ + 8) * count_ + 7 * N_ + 2 * looks_ + table_lanes(job)),
        values_(memory_.take(count_)),
        errors_(memory_.take(3 * count_)),
        vectors_(memory_.take(N_ * count_)),
        pairs_(memory_.take(2 * N_ * count_)),
        between_(memory_.take(2 * (N_ + 2) * count_)),
        density_(memory_.take(2 * N_ * count_)),
        windowed_(memory_.take(windows_ * count_)),
        diagonal_(memory_.take(N_)),
        points_(memory_.take(N_)),
        middles_(memory_.take(N_)),
        close_(memory_.take(looks_)),
        folded_(memory_.take(looks_)),
        waves_(memory_.take(2 * N_)),
        smoothed_(memory_.take(2 * N_)),
        to_middles_(table(job, kToMiddles)),
        window_table_(table(job, kWindows)),
        wave_table_(table(job, kWaves)),
        cosine_table_(table(job, kCosines)) {}

  void estimate(const Members& members) {
    given_ = members.record<Given>(kGiven);
    members.load(kValues, values_), members.load(kVectors, vectors_), members.load(kDiagonal, diagonal_);
    load_potential(members, kPoints, points_, N_ - 1);
    load_potential(members, kMiddles, middles_, N_);
    load_potential(members, kClose, close_, looks_);
    interpolate();
    add_defects();
    if (looks_) add_unseen();
    const Lanes hidden = looks_ ? lowest_hidden_level() : all(kInfinity);
    for (int k = 0; k < count_; k++) errors_[k] = given_.safety * errors_[k] + max(values_[k] - hidden, all(0));
    for (int wall = 0; wall < 2; wall++)
      for (int k = 0; k < count_; k++) errors_[(1 + wall) * count_ + k] = between_[2 * (N_ + wall) * count_ + k];
    members.store(kResult, errors_);
  }

 private:
  static int64_t table_lanes(const Job& job) {
    int64_t lanes = 0;
    for (int array = kToMiddles; job.is_single_precision() && array < kResult; array++)
      lanes += job.own_size(array) / kLanes + 1;
    return lanes;
  }

  const double* table(const Job& job, int array) {
    return job.read(array, 0, memory_.take<double>(job.is_single_precision() ? job.own_size(array) / kLanes + 1 : 0));
  }

  Lanes highest_felt(int level) const { return values_[level] + given_.felt * double(N_) * double(N_); }

  // In the units of the matrix, and no higher than the top level feels it.
  void load_potential(const Members& members, int array, Lanes* V, int size) const {
    members.load(array, V);
    const Lanes per_unit = 1 / given_.unit, limit = highest_felt(count_ - 1);
    for (int i = 0; i < size; i++) V[i] = at_most((V[i] - given_.floor) * per_unit, limit);
  }

  // Each row of `between_` holds the states at a middle, and then the potential times the states.
  void interpolate() {
    for (int i = 0; i < N_ - 1; i++) {
      for (int k = 0; k < count_; k++) {
        pairs_[2 * i * count_ + k] = vectors_[i * count_ + k];
        pairs_[(2 * i + 1) * count_ + k] = diagonal_[i] * vectors_[i * count_ + k];
      }
    }
    multiply(to_middles_, N_ + 2, N_ - 1, pairs_, 2 * count_, between_);
  }

  // Adds `share` of the largest windowed sum of `density_`, which lies on the half grid.
  void add_windowed(double share) {
    multiply(window_table_, windows_, 2 * N_ - 1, density_, count_, windowed_);
    for (int k = 0; k < count_; k++) {
      Lanes largest = all(0);
      for (int m = 0; m < windows_; m++) largest = larger(abs(windowed_[m * count_ + k]), largest);
      errors_[k] += share * largest;
    }
  }

  void add_defects() {
    for (int k = 0; k < count_; k++) {
      const Lanes limit = highest_felt(k);
      Lanes squares = all(0);
      for (int i = 0; i < N_; i++) {
        const Lanes state = between_[2 * i * count_ + k];
        const Lanes residual = at_most(middles_[i], limit) * state - between_[(2 * i + 1) * count_ + k];
        density_[2 * i * count_ + k] = state * residual;
        density_[(2 * i + 1) * count_ + k] = all(0);
        squares += residual * residual;
      }
      errors_[k] = squares / double(N_) / double(N_);
    }
    add_windowed(1);
  }

  void add_unseen() {
    const int half = looks_ / 2;
    for (int j = 0; j < half; j++) {
      folded_[j] = close_[j] + close_[looks_ - 1 - j];
      folded_[half + j] = close_[j] - close_[looks_ - 1 - j];
    }
    combine_rows(folded_, half, wave_table_, N_, waves_);
    combine_rows(folded_ + half, half, wave_table_ + N_ * half, N_, waves_ + N_);
    combine_rows(waves_, 2 * N_, cosine_table_, 2 * N_ - 1, smoothed_);
    for (int place = 0; place < 2 * N_ - 1; place++) {
      const bool is_point = place % 2;
      const Lanes* sampled = is_point ? points_ : middles_;
      const Lanes missed = smoothed_[place] - sampled[place / 2];
      const Lanes* states = is_point ? vectors_ + place / 2 * count_ : between_ + place * count_;
      for (int k = 0; k < count_; k++) density_[place * count_ + k] = missed * states[k] * states[k];
    }
    add_windowed(0.5);
  }

  Lanes lowest_hidden_level() const {
    const double h = kPi / N_;
    const Lanes least_depth = given_.unresolved_dip / (h * h);
    Lanes lowest = all(kInfinity);
    for (int cell = 0, j = 0; cell < N_; cell++) {
      const Lanes rim = min(cell ? points_[cell - 1] : close_[0], cell < N_ - 1 ? points_[cell] : close_[looks_ - 1]);
      Lanes deepest = rim;
      for (; (2 * j + 1) * N_ < 2 * (cell + 1) * looks_; j++) deepest = min(close_[j], deepest);
      const Lanes depth = rim - deepest;
      lowest = depth > least_depth ? min(rim - min(depth, depth * depth * (h * h / 4)), lowest) : lowest;
    }
    return lowest;
  }

  const int N_, count_, looks_, windows_;
  Workspace memory_;
  Lanes *values_, *errors_, *vectors_, *pairs_, *between_, *density_, *windowed_;
  Lanes *diagonal_, *points_, *middles_, *close_, *folded_, *waves_, *smoothed_;
  const double *to_middles_, *window_table_, *wave_table_, *cosine_table_;
  Given given_ = {};
};

inline void task(const Job& job, const int64_t* indices, int64_t count) {
  Estimator estimator(job);
  for (int64_t first = 0; first < count; first += kLanes)
    estimator.estimate(Members(job, indices + first, count - first));
}

}  // namespace lsfjax::LSFJAX_TARGET::spacing
