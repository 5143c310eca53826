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
    load(members, used);
    const Mask finite = scale_matrix();
    tridiagonalize(matrix_, T_, scratch_);
    scale_tridiagonal();
    lowest_values(T_, count_, values_, scratch_, brackets_);
    Mask failed = ~finite;
    if (job_.count() > kVectors) {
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

  // Lanes that are not in use repeat the first member.
  void load(const int64_t* members, int used) {
    const int n = T_.size;
    for (int lane = 0; lane < (job_.is_shared(kMatrix) ? 1 : used); lane++) {
      const double* given = job_.read(kMatrix, members[lane], buffer_);
      for (int i = 0; i < n; i++) {
        Lanes* row = matrix_ + row_start(i);
        if (lane == 0) {
          for (int j = 0; j <= i; j++) row[j] = all(given[int64_t(i) * size_ + j]);
        } else {
          for (int j = 0; j <= i; j++) row[j][lane] = given[int64_t(i) * size_ + j];
        }
      }
    }
    for (int lane = 0; lane < kLanes; lane++) {
      const double* diagonal = job_.read(kDiagonal, members[lane < used ? lane : 0], buffer_);
      for (int i = 0; i < n; i++) scratch_[i][lane] = diagonal[i];
    }
    for (int i = 0; i < n; i++) matrix_[row_start(i) + i] += scratch_[i];
  }

  // By a power of two, so that no square overflows. A matrix that is not finite becomes zero.
  Mask scale_matrix() {
    const int64_t entries = row_start(T_.size);
    Mask largest = {};  // as integers, magnitudes keep their order and NaN comes last
    for (int64_t i = 0; i < entries; i++) {
      const Mask magnitude = Mask(abs(matrix_[i]));
      largest = magnitude > largest ? magnitude : largest;
    }
    const Mask finite = Lanes(largest) < kInfinity;
    matrix_scale_ = normalizer(Lanes(largest));
    for (int64_t i = 0; i < entries; i++) matrix_[i] = finite ? matrix_[i] * matrix_scale_ : all(0);
    return finite;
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
    if (job_.count() <= kVectors) return;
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
