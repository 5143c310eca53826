// Householder's reduction of symmetric matrices to tridiagonal form, and the way back for eigenvectors.
//
// A matrix is a packed lower triangle with no entry above about one. It is reduced from the last row up, and row m
// is then left holding the vector u of its reflection 1 - u u^T, which acts on the rows above it.
#pragma once

#include "lanes.h"

namespace lsfjax::LSFJAX_TARGET {

inline int64_t row_start(int64_t row) { return row * (row + 1) / 2; }

struct Tridiagonal {
  int size;
  Lanes* diagonal;
  Lanes* coupling;  // entry i joins rows i - 1 and i, and entry 0 is zero
};

// The last reflection changes the matrix by -u w^T - w u^T. That is applied on the pass that multiplies the matrix
// by the next one's vector, so each step reads and writes the matrix once.
struct Step {
  Lanes *u, *w;
  const Lanes* next;
  Lanes* product;
};

// Several rows at a time share their loads of the four vectors.
template <int kRows>
inline void update_and_multiply(Lanes* matrix, int first, const Step& step) {
  const Lanes* __restrict u = step.u, * __restrict w = step.w, * __restrict next = step.next;
  Lanes* __restrict product = step.product;
  Lanes* rows[kRows];
  Lanes row_u[kRows], row_w[kRows], row_next[kRows], sums[kRows] = {};
#pragma GCC unroll 8
  for (int r = 0; r < kRows; r++) {
    rows[r] = matrix + row_start(first + r);
    row_u[r] = u[first + r], row_w[r] = w[first + r], row_next[r] = next[first + r];
  }
  for (int j = 0; j < first; j++) {
    const Lanes column_u = u[j], column_w = w[j], column_next = next[j];
    Lanes mirrored = product[j];
#pragma GCC unroll 8
    for (int r = 0; r < kRows; r++) {
      const Lanes entry = rows[r][j] - row_u[r] * column_w - row_w[r] * column_u;
      rows[r][j] = entry;
      sums[r] += entry * column_next;
      mirrored += entry * row_next[r];
    }
    product[j] = mirrored;
  }
#pragma GCC unroll 8
  for (int r = 0; r < kRows; r++) {
#pragma GCC unroll 8
    for (int c = 0; c <= r; c++) {
      const Lanes entry = rows[r][first + c] - row_u[r] * row_w[c] - row_w[r] * row_u[c];
      rows[r][first + c] = entry;
      sums[r] += entry * row_next[c];
      if (c < r) sums[c] += entry * row_next[r];
    }
  }
#pragma GCC unroll 8
  for (int r = 0; r < kRows; r++) product[first + r] = sums[r];
}

// Turns the first m entries of a row into the vector of the reflection that leaves only the last, which it returns.
inline Lanes make_reflection(Lanes* row, int m) {
  const Lanes square = dot(row, row, m), last = row[m - 1];
  const Lanes length = last > 0 ? -sqrt(square) : sqrt(square);
  const Mask negligible = square < kEps * kEps * kEps * kEps;  // its squares may have underflowed
  const Lanes scale = negligible ? all(0) : 1 / sqrt(square - last * length);
  row[m - 1] = last - length;
  for (int j = 0; j < m; j++) row[j] *= scale;
  return negligible ? last : length;
}

// `scratch` has room for three columns. Inlined into its large caller, it would run short of registers.
[[gnu::noinline]] inline void tridiagonalize(Lanes* matrix, const Tridiagonal& result, Lanes* scratch) {
  constexpr int kRows = kRegisters == 32 ? 5 : 3;  // each takes four registers
  const int n = result.size;
  Step step{scratch, scratch + n, nullptr, scratch + 2 * n};
  for (int j = 0; j < n; j++) step.u[j] = step.w[j] = all(0);
  for (int m = n - 1; m >= 0; m--) {
    Lanes* row = matrix + row_start(m);
    const Lanes row_u = step.u[m], row_w = step.w[m];
    for (int j = 0; j <= m; j++) row[j] = row[j] - row_u * step.w[j] - row_w * step.u[j];
    result.diagonal[m] = row[m];
    result.coupling[m] = m ? make_reflection(row, m) : all(0);

    step.next = row;
    int first = 0;
    for (; first < m % kRows; first++) update_and_multiply<1>(matrix, first, step);
    for (; first < m; first += kRows) update_and_multiply<kRows>(matrix, first, step);
    const Lanes along = dot(step.product, row, m) / 2;
    for (int j = 0; j < m; j++) step.w[j] = step.product[j] - along * row[j];
    step.u = row;
  }
}

// Applies the reflections to a few vectors, each `size` long. One pass applies a reflection and projects on the next.
template <int kVectors>
inline void reflect_back(const Lanes* matrix, int size, Lanes* vectors) {
  Lanes along[kVectors] = {};
  for (int m = 0; m < size; m++) {
    const Lanes* u = matrix + row_start(m);
    const Lanes* next = m + 1 < size ? matrix + row_start(m + 1) : u;
    Lanes along_next[kVectors];
#pragma GCC unroll 8
    for (int k = 0; k < kVectors; k++) along_next[k] = next[m] * vectors[k * size + m];
    for (int j = 0; j < m; j++) {
      const Lanes u_j = u[j], next_j = next[j];
#pragma GCC unroll 8
      for (int k = 0; k < kVectors; k++) {
        const Lanes entry = vectors[k * size + j] - along[k] * u_j;
        vectors[k * size + j] = entry;
        along_next[k] += entry * next_j;
      }
    }
#pragma GCC unroll 8
    for (int k = 0; k < kVectors; k++) along[k] = along_next[k];
  }
}

inline void reflect_back(const Lanes* matrix, int size, Lanes* vectors, int count) {
  int k = 0;
  for (; k + 6 <= count; k += 6) reflect_back<6>(matrix, size, vectors + k * size);
  if (k + 5 == count) return reflect_back<5>(matrix, size, vectors + k * size);
  for (; k + 2 <= count; k += 2) reflect_back<2>(matrix, size, vectors + k * size);
  if (k < count) reflect_back<1>(matrix, size, vectors + k * size);
}

}  // namespace lsfjax::LSFJAX_TARGET
