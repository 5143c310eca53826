// Diagonalizes the inner functions of elements, with one element in each lane.
//
// An element has two functions that it shares with its neighbors, and inner ones that vanish at its ends. Once the
// inner ones are turned into normal modes, they can be eliminated at any energy by one division each.
#pragma once

#include "tridiagonal.h"

namespace lsfjax::LSFJAX_TARGET::chain {

constexpr int kInner = 15, kFunctions = 2 + kInner;  // the same number is in _eigen/chain.py
constexpr int kMostShifts = 40;                      // each quadruples the step, so this covers 24 decades
constexpr int kMostSweeps = 30;                      // of the QL method, for one eigenvalue

// A - E M in the basis of two relaxed hats and the modes. With z = E + depth, its entries are
//   stiffness - z mass between hats,  -z coupling between a hat and a mode,  and 1 - z compliance for a mode.
template <typename Real>
struct ElementOf {
  Real depth;                  // of the shift, below zero, at which the inner block is positive definite
  Real stiffness[3], mass[3];  // left and left, left and right, right and right
  Real compliance[kInner];     // in an `Element` these fall, so that the modes rise in energy
  Real coupling[2][kInner];
  Real relaxation[2][kInner];  // the inner functions that are taken off each hat
  Real modes[kInner][kInner];  // one a row
};
using Element = ElementOf<double>;

using Block = Lanes[kFunctions][kFunctions];  // only the lower triangle is read
using Square = Lanes[kInner][kInner];

// Cholesky's factor of the inner block of A + depth M, with its diagonal inverted. Returns where there is none.
inline Mask factor_inner(const Block& A, const Block& M, Lanes depth, Square& L) {
  Mask failed = {};
  for (int j = 0; j < kInner; j++) {
    for (int i = j; i < kInner; i++) {
      Lanes entry = A[2 + i][2 + j] + depth * M[2 + i][2 + j];
      for (int k = 0; k < j; k++) entry -= L[i][k] * L[j][k];
      if (i == j) failed |= ~(entry > 0);
      L[i][j] = i == j ? 1 / sqrt(entry) : entry * L[j][j];
    }
  }
  return failed;
}

// Each of these works on `kRows` vectors at once, which hides the latency of the substitution.
template <int kRows>
inline void divide_by_factor(const Square& L, Lanes (*vectors)[kInner]) {
  for (int i = 0; i < kInner; i++) {
    Lanes rest[kRows];
    for (int r = 0; r < kRows; r++) rest[r] = vectors[r][i];
    for (int k = 0; k < i; k++) {
#pragma GCC unroll 8
      for (int r = 0; r < kRows; r++) rest[r] -= L[i][k] * vectors[r][k];
    }
    for (int r = 0; r < kRows; r++) vectors[r][i] = rest[r] * L[i][i];
  }
}

template <int kRows>
inline void divide_by_transpose(const Square& L, Lanes (*vectors)[kInner]) {
  for (int i = kInner - 1; i >= 0; i--) {
    Lanes rest[kRows];
    for (int r = 0; r < kRows; r++) rest[r] = vectors[r][i];
    for (int k = i + 1; k < kInner; k++) {
#pragma GCC unroll 8
      for (int r = 0; r < kRows; r++) rest[r] -= L[k][i] * vectors[r][k];
    }
    for (int r = 0; r < kRows; r++) vectors[r][i] = rest[r] * L[i][i];
  }
}

constexpr int kRowsAtOnce = 5;
static_assert(kInner % kRowsAtOnce == 0);

inline Lanes inner_product(const Lanes* a, const Lanes* b) {
  Lanes sum = all(0);
  for (int i = 0; i < kInner; i++) sum += a[i] * b[i];
  return sum;
}

// One sweep of the QL method on the rows from `top` down, in the lanes that are `active`. The shift is Wilkinson's.
// It is taken off explicitly, so that the sweep passes through a place where one lane's matrix has split.
inline void sweep(const Tridiagonal& T, int top, Mask active, Square& Q) {
  Lanes *d = T.diagonal, *e = T.coupling;
  const Lanes half_gap = (d[top + 1] - d[top]) / 2, radius = sqrt(half_gap * half_gap + e[top + 1] * e[top + 1]);
  const Lanes shift = d[top] - e[top + 1] * e[top + 1] / (half_gap + (half_gap < 0 ? -radius : radius));
  Lanes p = d[kInner - 1] - shift, cosine = all(1), sine = all(0);
  for (int i = kInner - 2; i >= top; i--) {
    const Lanes square = p * p + e[i + 1] * e[i + 1], length = sqrt(square), shifted = d[i] - shift;
    const Lanes turned_coupling = cosine * e[i + 1], turned_p = cosine * p;
    if (i + 2 < kInner) e[i + 2] = active ? sine * length : e[i + 2];
    const Mask turns = active & (square > kEps * kEps * kEps * kEps);
    const Lanes inverse = 1 / length;
    cosine = turns ? p * inverse : all(1), sine = turns ? e[i + 1] * inverse : all(0);
    p = cosine * shifted - sine * turned_coupling;
    d[i + 1] = active ? turned_p + sine * (cosine * turned_coupling + sine * shifted) + shift : d[i + 1];
#pragma GCC unroll 15
    for (int k = 0; k < kInner; k++) {
      const Lanes upper = Q[i][k], lower = Q[i + 1][k];
      Q[i][k] = cosine * upper - sine * lower, Q[i + 1][k] = sine * upper + cosine * lower;
    }
  }
  e[top + 1] = active ? sine * p : e[top + 1], d[top] = active ? cosine * p + shift : d[top];
}

// For a packed matrix whose trace is about one. The eigenvectors become the rows of Q.
inline void diagonalize(Lanes* matrix, Lanes* values, Square& Q) {
  Lanes couplings[kInner], scratch[3 * kInner];
  const Tridiagonal T{kInner, values, couplings};
  tridiagonalize(matrix, T, scratch);
  for (int i = 0; i < kInner; i++)
    for (int j = 0; j < kInner; j++) Q[i][j] = all(i == j);
  for (int top = 0; top + 1 < kInner; top++) {
    for (int sweeps = 0; sweeps < kMostSweeps; sweeps++) {
      const Mask active = abs(couplings[top + 1]) > kEps / 4;
      if (!any(active)) break;
      sweep(T, top, active, Q);
    }
  }
  reflect_back(matrix, kInner, reinterpret_cast<Lanes*>(&Q), kInner);
}

// The depth is made one step greater than it must be: one that only just works would cost the levels their digits.
inline Lanes find_depth(const Block& A, const Block& M, Square& L) {
  Lanes depth = all(0), step = all(1);
  for (int tries = 0; tries < kMostShifts; tries++) {
    const Mask failed = factor_inner(A, M, depth, L);
    if (!any(failed)) break;
    depth += failed ? step : all(0), step *= failed ? all(4) : all(1);
  }
  factor_inner(A, M, depth + step, L);
  return depth + step;
}

// The modes of the inner block, and their compliances, from L^-1 M L^-T.
inline void find_modes(const Block& M, const Square& L, ElementOf<Lanes>& element) {
  Square half, G;
  for (int i = 0; i < kInner; i++)
    for (int j = 0; j <= i; j++) half[i][j] = half[j][i] = M[2 + i][2 + j];
  for (int row = 0; row < kInner; row += kRowsAtOnce) divide_by_factor<kRowsAtOnce>(L, half + row);
  for (int i = 0; i < kInner; i++)
    for (int j = 0; j < kInner; j++) G[i][j] = half[j][i];
  for (int row = 0; row < kInner; row += kRowsAtOnce) divide_by_factor<kRowsAtOnce>(L, G + row);

  Lanes trace = all(0);
  for (int i = 0; i < kInner; i++) trace += abs(G[i][i]);
  const Lanes scale = normalizer(trace), unscale = 1 / scale;
  Lanes packed[kInner * (kInner + 1) / 2];
  for (int i = 0; i < kInner; i++)
    for (int j = 0; j <= i; j++) packed[row_start(i) + j] = G[i][j] * scale;
  diagonalize(packed, element.compliance, element.modes);
  for (int k = 0; k < kInner; k++) element.compliance[k] *= unscale;
  for (int row = 0; row < kInner; row += kRowsAtOnce) divide_by_transpose<kRowsAtOnce>(L, element.modes + row);
}

// Energies are counted from a floor near the lowest level, in a unit like the span of the levels.
inline void condense(const Block& A, const Block& M, ElementOf<Lanes>& element) {
  Square L;
  const Lanes depth = element.depth = find_depth(A, M, L);
  find_modes(M, L, element);

  // Each hat is relaxed to its least energy at the shift, which leaves it coupled to the modes by M alone.
  for (int hat = 0; hat < 2; hat++)
    for (int i = 0; i < kInner; i++) element.relaxation[hat][i] = A[2 + i][hat] + depth * M[2 + i][hat];
  divide_by_factor<2>(L, element.relaxation);
  for (int pair = 0; pair < 3; pair++) {
    const int a = (pair + 1) / 2, b = pair / 2;
    element.stiffness[pair] = A[a][b] + depth * M[a][b] - inner_product(element.relaxation[a], element.relaxation[b]);
  }
  divide_by_transpose<2>(L, element.relaxation);

  Lanes plain[2][kInner], relaxed[2][kInner];  // the inner rows of M times each hat
  for (int hat = 0; hat < 2; hat++) {
    for (int i = 0; i < kInner; i++) {
      Lanes sum = plain[hat][i] = M[2 + i][hat];
      for (int j = 0; j <= i; j++) sum -= M[2 + i][2 + j] * element.relaxation[hat][j];
      for (int j = i + 1; j < kInner; j++) sum -= M[2 + j][2 + i] * element.relaxation[hat][j];
      relaxed[hat][i] = sum;
    }
    for (int k = 0; k < kInner; k++) element.coupling[hat][k] = inner_product(element.modes[k], relaxed[hat]);
  }
  for (int pair = 0; pair < 3; pair++) {
    const int a = (pair + 1) / 2, b = pair / 2;
    element.mass[pair] =
        M[a][b] - inner_product(plain[a], element.relaxation[b]) - inner_product(element.relaxation[a], relaxed[b]);
  }
}

// Takes the first `used` lanes apart, and puts each one's modes in order.
inline void separate(const ElementOf<Lanes>& all_of_them, int used, Element* elements) {
  Mask ranks[kInner] = {};
  for (int k = 0; k < kInner; k++) {
    for (int other = 0; other < k; other++) {
      const Mask before = all_of_them.compliance[k] > all_of_them.compliance[other];
      ranks[other] -= before, ranks[k] -= ~before;
    }
  }
  for (int lane = 0; lane < used; lane++) {
    Element& element = elements[lane];
    element.depth = all_of_them.depth[lane];
    for (int pair = 0; pair < 3; pair++)
      element.stiffness[pair] = all_of_them.stiffness[pair][lane], element.mass[pair] = all_of_them.mass[pair][lane];
    for (int k = 0; k < kInner; k++) {
      const int64_t rank = ranks[k][lane];
      element.compliance[rank] = all_of_them.compliance[k][lane];
      for (int hat = 0; hat < 2; hat++) {
        element.coupling[hat][rank] = all_of_them.coupling[hat][k][lane];
        element.relaxation[hat][k] = all_of_them.relaxation[hat][k][lane];
      }
      for (int i = 0; i < kInner; i++) element.modes[rank][i] = all_of_them.modes[k][i][lane];
    }
  }
}

}  // namespace lsfjax::LSFJAX_TARGET::chain
