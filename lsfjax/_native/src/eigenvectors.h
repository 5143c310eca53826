// Eigenvectors of tridiagonal matrices whose norm is at most one, by inverse iteration as in LAPACK's dstein.
//
// Every vector's residual is checked. A lane in which one stays too large is reported, and left to LAPACK.
#pragma once

#include "tridiagonal.h"

namespace lsfjax::LSFJAX_TARGET {

constexpr double kCluster = 1e-3;     // vectors of closer eigenvalues are made orthogonal explicitly
constexpr double kOffset = 3 * kEps;  // of the shift from the eigenvalue, so that tied vectors grow alike
constexpr double kResidual = 24 * kEps;
constexpr int kLeastIterations = 2, kMostIterations = 6;
constexpr int kInterleaved = kRegisters == 32 ? 4 : 2;  // levels that share a pass, to hide its latency

// One row of P (T - shift) = L U, by Gaussian elimination with partial pivoting.
struct FactoredRow {
  Lanes multiplier;
  Mask exchanged;
  Lanes inverse_pivot, first_above, second_above;  // the last two are divided by the pivot
};

// `rows` and `vectors` hold one level after another.
template <int kLevels>
inline void factor(const Tridiagonal& T, const Lanes* values, FactoredRow* rows) {
  const int n = T.size;
  Lanes here[kLevels], right[kLevels];  // the two entries of the row that is still to be eliminated
  for (int k = 0; k < kLevels; k++)
    here[k] = T.diagonal[0] - values[k] + kOffset, right[k] = n > 1 ? T.coupling[1] : all(0);
  for (int i = 0; i < n; i++) {
    const Lanes below = i + 1 < n ? T.coupling[i + 1] : all(0), beyond = i + 2 < n ? T.coupling[i + 2] : all(0);
#pragma GCC unroll 8
    for (int k = 0; k < kLevels; k++) {
      const Lanes shifted = i + 1 < n ? T.diagonal[i + 1] - values[k] + kOffset : all(0);
      const Mask exchanged = abs(below) > abs(here[k]);
      const Lanes inverse = 1 / away_from_zero(exchanged ? below : here[k]);
      const Lanes multiplier = (exchanged ? here[k] : below) * inverse;
      const Lanes first = exchanged ? shifted : right[k], second = exchanged ? beyond : all(0);
      rows[k * n + i] = {multiplier, exchanged, inverse, first * inverse, second * inverse};
      here[k] = (exchanged ? right[k] : shifted) - multiplier * first;
      right[k] = exchanged ? -multiplier * beyond : beyond;
    }
  }
}

// The right side is scaled down by the precision, which keeps the solution near one.
template <int kLevels>
inline void solve(const FactoredRow* rows, int n, Lanes* vectors) {
  Lanes carried[kLevels], after[kLevels] = {}, after_next[kLevels] = {};
  for (int k = 0; k < kLevels; k++) carried[k] = vectors[k * n];
  for (int i = 0; i < n; i++) {
#pragma GCC unroll 8
    for (int k = 0; k < kLevels; k++) {
      const FactoredRow& row = rows[k * n + i];
      const Lanes next = i + 1 < n ? vectors[k * n + i + 1] : all(0), pivotal = row.exchanged ? next : carried[k];
      carried[k] = (row.exchanged ? carried[k] : next) - row.multiplier * pivotal;
      vectors[k * n + i] = kEps * row.inverse_pivot * pivotal;
    }
  }
  for (int i = n - 1; i >= 0; i--) {
#pragma GCC unroll 8
    for (int k = 0; k < kLevels; k++) {
      const FactoredRow& row = rows[k * n + i];
      const Lanes entry = vectors[k * n + i] - row.second_above * after_next[k] - row.first_above * after[k];
      vectors[k * n + i] = entry, after_next[k] = after[k], after[k] = entry;
    }
  }
}

// Gram-Schmidt within the level's cluster, twice over, since the first pass may cancel nearly everything.
inline void orthonormalize(const Lanes* values, int level, int n, Lanes* vectors) {
  Lanes* vector = vectors + level * n;
  for (int pass = 0; pass < 2; pass++) {
    for (int other = level - 1; other >= 0; other--) {
      const Mask near = values[level] - values[other] < kCluster;
      if (!any(near)) break;
      const Lanes* earlier = vectors + other * n;
      const Lanes overlap = dot(earlier, vector, n);
      for (int i = 0; i < n; i++) vector[i] = near ? vector[i] - overlap * earlier[i] : vector[i];
    }
  }
  const Lanes scale = 1 / sqrt(dot(vector, vector, n));
  for (int i = 0; i < n; i++) vector[i] *= scale;
}

inline Mask is_eigenvector(const Tridiagonal& T, Lanes value, const Lanes* vector) {
  Lanes square = all(0), from_above = all(0);
  for (int i = 0; i < T.size; i++) {
    Lanes residual = from_above + (T.diagonal[i] - value) * vector[i];
    if (i + 1 < T.size) residual += T.coupling[i + 1] * vector[i + 1], from_above = T.coupling[i + 1] * vector[i];
    square += residual * residual;
  }
  return square <= kResidual * kResidual;
}

inline void start_without_pattern(int level, int n, Lanes* vector) {
  for (int i = 0; i < n; i++) {
    uint32_t bits = (uint32_t(level) * 4099 + uint32_t(i) + 1) * 2654435761u;
    bits = (bits ^ bits >> 15) * 2246822519u;
    vector[i] = all((bits ^ bits >> 13) * 0x1p-32 - 0.5);
  }
}

// Returns the lanes that have failed. `spare` has room for a column.
template <int kLevels>
inline Mask find_vectors(const Tridiagonal& T, const Lanes* values, int first, Lanes* vectors, FactoredRow* rows,
                         Lanes* spare) {
  const int n = T.size;
  factor<kLevels>(T, values + first, rows);
  for (int level = first; level < first + kLevels; level++) start_without_pattern(level, n, vectors + level * n);
  for (int iteration = 0; iteration < kLeastIterations; iteration++) solve<kLevels>(rows, n, vectors + first * n);
  Mask failed = {};
  for (int level = first; level < first + kLevels; level++) {
    Lanes* vector = vectors + level * n;
    orthonormalize(values, level, n, vectors);
    Mask done = is_eigenvector(T, values[level], vector);
    for (int iteration = kLeastIterations; iteration < kMostIterations && any(~done); iteration++) {
      for (int i = 0; i < n; i++) spare[i] = vector[i];
      solve<1>(rows + (level - first) * n, n, vector);
      orthonormalize(values, level, n, vectors);
      for (int i = 0; i < n; i++) vector[i] = done ? spare[i] : vector[i];
      done = is_eigenvector(T, values[level], vector);
    }
    failed |= ~done;
  }
  return failed;
}

// `rows` has room for kInterleaved columns.
inline Mask lowest_vectors(const Tridiagonal& T, const Lanes* values, int count, Lanes* vectors, FactoredRow* rows,
                           Lanes* spare) {
  Mask failed = {};
  int first = 0;
  for (; first + kInterleaved <= count; first += kInterleaved)
    failed |= find_vectors<kInterleaved>(T, values, first, vectors, rows, spare);
  if (first + 3 == count) return failed | find_vectors<3>(T, values, first, vectors, rows, spare);
  for (; first < count; first++) failed |= find_vectors<1>(T, values, first, vectors, rows, spare);
  return failed;
}

}  // namespace lsfjax::LSFJAX_TARGET
