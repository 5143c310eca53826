// The lowest eigenpairs of a stack of symmetric matrices, with one matrix in each lane.
#pragma once

#include "eigenproblem.h"
#include "eigenvalues.h"
#include "eigenvectors.h"

namespace lsfjax::LSFJAX_TARGET {

// LAPACK is quicker above this many rows: the first for one matrix, and the second where the lanes are full.
constexpr int kMostRowsAlone = 190, kMostRows = 600;

class SideBySide {
 public:
  // For matrices of up to `rows` rows.
  SideBySide(const Job& job, int rows)
      : job_(job),
        size_(int(job.length(kDiagonal, 0))),
        count_(int(job.length(kValues, 0))),
        memory_(row_start(rows) + (5 + 5 * kInterleaved + count_) * rows + 5 * count_ + buffer_lanes()),
        matrix_(memory_.take(row_start(rows))),
        scratch_(memory_.take(3 * rows)),
        values_(memory_.take(count_)),
        vectors_(memory_.take(count_ * rows)),
        T_{0, memory_.take(rows), memory_.take(rows)},
        brackets_(memory_.take<Bracket>(4 * count_)),
        factors_(memory_.take<FactoredRow>(5 * kInterleaved * rows)),
        buffer_(memory_.take<double>(buffer_lanes())) {}

  void solve(const int64_t* members, int used, int rows) {
    T_.size = rows;
    Mask failed = load(members, used);
    tridiagonalize(matrix_, T_, scratch_);
    scale_tridiagonal();
    lowest_values(T_, count_, values_, scratch_, brackets_);
    if (job_.setting(kWithVectors)) {
      failed |= lowest_vectors(T_, values_, count_, vectors_, factors_, scratch_);
      reflect_back(matrix_, rows, vectors_, count_);
    }
    for (int lane = 0; lane < used; lane++) {
      if (failed[lane]) {
        eigenpairs_by_lapack(job_, members + lane, 1);
      } else {
        store(members[lane], lane);
      }
    }
  }

 private:
  int64_t buffer_lanes() const { return int64_t(size_) * (job_.is_single_precision() ? size_ : count_) / kLanes + 1; }

  // As integers, magnitudes keep their order and NaN comes last.
  static Mask larger_magnitude(Mask largest, Lanes x) { return Mask(abs(x)) > largest ? Mask(abs(x)) : largest; }

  // Fills the lanes with the matrices, each scaled by a power of two so that no square overflows. One that is not
  // finite becomes zero, and the result says which those are. Lanes that are not in use repeat the first member.
  Mask load(const int64_t* members, int used) {
    const int n = T_.size;
    Lanes* diagonal = scratch_;
    Mask largest = {};
    for (int lane = 0; lane < kLanes; lane++) {
      const double* given = job_.read(kDiagonal, members[lane < used ? lane : 0], buffer_);
      for (int i = 0; i < n; i++) diagonal[i][lane] = given[i];
    }
    const double* shared = job_.is_shared(kMatrix) ? job_.read(kMatrix, 0, buffer_) : nullptr;
    if (shared) {
      if (shared_rows_ != n) shared_largest_ = largest_off_diagonal(shared), shared_rows_ = n;
      largest = shared_largest_;
    } else {
      load_each(members, used);
      for (int i = 0; i < n; i++)
        for (int j = 0; j < i; j++) largest = larger_magnitude(largest, matrix_[row_start(i) + j]);
    }
    for (int i = 0; i < n; i++) {
      diagonal[i] += shared ? all(shared[int64_t(i) * size_ + i]) : matrix_[row_start(i) + i];
      largest = larger_magnitude(largest, diagonal[i]);
    }

    const Mask finite = Lanes(largest) < kInfinity;
    const Lanes scale = matrix_scale_ = normalizer(Lanes(largest));
    for (int i = 0; i < n; i++) {
      Lanes* row = matrix_ + row_start(i);
      if (shared) {
        const double* given = shared + int64_t(i) * size_;
        for (int j = 0; j < i; j++) row[j] = scale * given[j];
      } else {
        for (int j = 0; j < i; j++) row[j] *= scale;
      }
      row[i] = scale * diagonal[i];
    }
    if (any(~finite)) {
      for (int64_t i = 0; i < row_start(n); i++) matrix_[i] = Lanes(Mask(matrix_[i]) & finite);
    }
    return ~finite;
  }

  Mask largest_off_diagonal(const double* given) const {
    Mask largest = {};
    for (int i = 0; i < T_.size; i++)
      for (int j = 0; j < i; j++) largest = larger_magnitude(largest, all(given[int64_t(i) * size_ + j]));
    return largest;
  }

  void load_each(const int64_t* members, int used) {
    for (int lane = 0; lane < used; lane++) {
      const double* given = job_.read(kMatrix, members[lane], buffer_);
      for (int i = 0; i < T_.size; i++) {
        Lanes* row = matrix_ + row_start(i);
        for (int j = 0; j <= i && lane == 0; j++) row[j] = all(given[int64_t(i) * size_ + j]);
        for (int j = 0; j <= i && lane > 0; j++) row[j][lane] = given[int64_t(i) * size_ + j];
      }
    }
  }

  void scale_tridiagonal() {
    Lanes norm = all(0);
    for (int i = 0; i < T_.size; i++)
      norm =
          max(norm, abs(T_.diagonal[i]) + abs(T_.coupling[i]) + (i + 1 < T_.size ? abs(T_.coupling[i + 1]) : all(0)));
    norm_ = norm;
    const Lanes scale = norm > 0 ? 1 / norm : all(0);
    for (int i = 0; i < T_.size; i++) T_.diagonal[i] *= scale, T_.coupling[i] *= scale;
  }

  void store(int64_t member, int lane) {
    for (int level = 0; level < count_; level++)
      buffer_[level] = values_[level][lane] * norm_[lane] / matrix_scale_[lane];
    job_.write(kValues, member, buffer_);
    if (!job_.setting(kWithVectors)) return;
    for (int i = 0; i < T_.size; i++)
      for (int level = 0; level < count_; level++) buffer_[i * count_ + level] = vectors_[level * T_.size + i][lane];
    for (int64_t i = T_.size * count_; i < int64_t(size_) * count_; i++) buffer_[i] = 0;
    job_.write(kVectors, member, buffer_);
  }

  const Job& job_;
  const int size_, count_;
  Workspace memory_;
  Lanes *matrix_, *scratch_, *values_, *vectors_;
  Tridiagonal T_;
  Bracket* brackets_;
  FactoredRow* factors_;
  double* buffer_;
  int shared_rows_ = 0;  // of the shared matrix, whose largest entry off the diagonal is known
  Mask shared_largest_ = {};
  Lanes matrix_scale_ = {}, norm_ = {};
};

// The members come in order of rising size, so that those which share the lanes are alike.
inline void eigenpairs(const Job& job, const int64_t* members, int64_t count) {
  const int limit = count >= kLanes ? kMostRows : kMostRowsAlone;
  int64_t small = 0;
  while (small < count && rows_in_use(job, members[small]) <= limit) small++;
  eigenpairs_by_lapack(job, members + small, count - small);
  if (!small) return;
  SideBySide solver(job, rows_in_use(job, members[small - 1]));
  for (int64_t first = 0; first < small; first += kLanes) {
    const int used = int(small - first < kLanes ? small - first : kLanes);
    solver.solve(members + first, used, rows_in_use(job, members[first + used - 1]));
  }
}

}  // namespace lsfjax::LSFJAX_TARGET
