// The lowest eigenvalues of tridiagonal matrices whose norm is at most one.
//
// Sturm's count isolates the levels, Laguerre's iteration closes in on each, and two more counts prove the result.
// A level that fails the proof is found by bisection. So no level can be skipped, however tight a cluster is.
// What happens in one lane never depends on another.
#pragma once

#include "tridiagonal.h"

namespace lsfjax::LSFJAX_TARGET {

constexpr int kTogether = 4;         // shifts that one sweep counts at, which hides the latency of the recurrence
constexpr int kRowsAtOneScale = 16;  // a row shrinks the minors by no more than about the precision
constexpr int kMostSweeps = 8, kMostLaguerreSteps = 60;
constexpr int kNeighbors = 12;         // levels to each side that learn from a count
constexpr double kProven = 4 * kEps;   // the distance from a level at which the counts must be right
constexpr double kLastStep = 0x1p-21;  // convergence is cubic, so after so short a step an isolated level is exact

// The leading minors of T - x obey a three-term recurrence, and change sign once for each eigenvalue below x.
struct Recurrence {
  int size;
  const Lanes* diagonal;
  const Lanes* squares;  // of the couplings. None is zero, so that a zero minor cannot stick
};

// A level lies between `low` and `high`, below which there are this many eigenvalues.
struct Bracket {
  Lanes low, high;
  Mask below_low, below_high;

  void learn(int level, Lanes x, Mask count, Mask active) {
    const Mask raise = active & (count <= level) & (x > low), lower = active & (count > level) & (x < high);
    low = raise ? x : low, below_low = raise ? count : below_low;
    high = lower ? x : high, below_high = lower ? count : below_high;
  }
  Lanes middle() const { return (low + high) / 2; }
  Mask isolated() const { return below_high - below_low == 1; }

  // Where the level would be, were the eigenvalues in the bracket evenly spaced.
  Lanes guess(int level) const {
    const Lanes before = __builtin_convertvector(level - below_low, Lanes);
    return low + (high - low) * (before + 0.5) / __builtin_convertvector(below_high - below_low, Lanes);
  }
};

template <int kShifts>
inline void count_below(const Recurrence& T, const Lanes* x, Mask* counts) {
  Lanes minor[kShifts], previous[kShifts];
  Mask changes[kShifts] = {};
  for (int s = 0; s < kShifts; s++) minor[s] = all(1), previous[s] = all(0);
  for (int start = 0; start < T.size; start += kRowsAtOneScale) {
    for (int i = start; i < T.size && i < start + kRowsAtOneScale; i++) {
#pragma GCC unroll 8
      for (int s = 0; s < kShifts; s++) {
        const Lanes next = (T.diagonal[i] - x[s]) * minor[s] - T.squares[i] * previous[s];
        changes[s] += sign_changes(next, minor[s]);
        previous[s] = minor[s], minor[s] = next;
      }
    }
#pragma GCC unroll 8
    for (int s = 0; s < kShifts; s++) {
      const Lanes scale = normalizer(abs(minor[s]) + abs(previous[s]));
      minor[s] *= scale, previous[s] *= scale;
    }
  }
  for (int s = 0; s < kShifts; s++) counts[s] = changes[s];
}

struct LaguerreStep {
  Mask count;
  Lanes up, down;  // towards the next eigenvalue above and below
  Lanes crowding;  // about twice the distance to the nearest eigenvalue over that to the others
};

inline LaguerreStep laguerre_step(const Recurrence& T, Lanes x) {
  // The minor, its derivative, and half its second derivative.
  Lanes now[3] = {all(1), all(0), all(0)}, before[3] = {};
  Mask count = {};
  for (int start = 0; start < T.size; start += kRowsAtOneScale) {
    for (int i = start; i < T.size && i < start + kRowsAtOneScale; i++) {
      const Lanes shifted = T.diagonal[i] - x, square = T.squares[i];
      const Lanes next[3] = {shifted * now[0] - square * before[0], shifted * now[1] - (square * before[1] + now[0]),
                             shifted * now[2] - (square * before[2] + now[1])};
      count += sign_changes(next[0], now[0]);
#pragma GCC unroll 3
      for (int order = 0; order < 3; order++) before[order] = now[order], now[order] = next[order];
    }
    const Lanes scale = normalizer(abs(now[0]) + abs(before[0]));
#pragma GCC unroll 3
    for (int order = 0; order < 3; order++) now[order] *= scale, before[order] *= scale;
  }
  const double n = T.size;
  const Lanes value = abs(now[0]), slope = now[0] < 0 ? -now[1] : now[1], bend = 2 * now[0] * now[2];
  const Lanes root = sqrt(max((n - 1) * ((n - 1) * slope * slope - n * bend), all(0)));
  return {count, n * value / (root - slope), -n * value / (root + slope), bend / (slope * slope)};
}

// Counts at one guess a level, from which all the nearby levels learn, until each has a bracket of its own.
inline void isolate(const Recurrence& T, Bracket* brackets, int count) {
  Mask active = ~Mask{};
  for (int sweep = 0; sweep < kMostSweeps && any(active); sweep++) {
    for (int first = 0; first < count; first += kTogether) {
      Lanes x[kTogether];
      Mask counts[kTogether];
      for (int s = 0; s < kTogether; s++) {
        const int level = first + s < count ? first + s : count - 1;
        x[s] = first + s < count ? brackets[level].guess(level) : brackets[level].middle();
      }
      count_below<kTogether>(T, x, counts);
      for (int level = first > kNeighbors ? first - kNeighbors : 0; level < count && level < first + kNeighbors;
           level++) {
        Bracket bracket = brackets[level];
        for (int s = 0; s < kTogether; s++) bracket.learn(level, x[s], counts[s], active);
        brackets[level] = bracket;
      }
    }
    Mask isolated = ~Mask{};
    for (int level = 0; level < count; level++) isolated &= brackets[level].isolated();
    active &= ~isolated;
  }
}

inline Lanes close_in(const Recurrence& T, Bracket& bracket, int level) {
  Lanes x = bracket.middle();
  Mask active = ~Mask{};
  for (int steps = 0; steps < kMostLaguerreSteps && any(active); steps++) {
    const LaguerreStep found = laguerre_step(T, x);
    bracket.learn(level, x, found.count, active);
    const Lanes step = found.count == level ? found.up : found.down, next = x + step;
    const Mask beside = (found.count == level) | (found.count == level + 1);
    const Mask sound = beside & (next >= bracket.low) & (next <= bracket.high);
    const Lanes remaining = abs(step) * found.crowding * found.crowding;
    const Mask arrived = sound & (abs(step) < kLastStep) & (remaining < kEps / 4);
    x = active ? (sound ? next : bracket.middle()) : x;
    active &= ~arrived & (bracket.high - bracket.low > kEps);
  }
  return x;
}

inline Lanes bisect(const Recurrence& T, Bracket& bracket, int level, Mask active) {
  while (any(active &= bracket.high - bracket.low > kEps)) {
    const Lanes x = bracket.middle();
    Mask count;
    count_below<1>(T, &x, &count);
    bracket.learn(level, x, count, active);
  }
  return bracket.middle();
}

// `squares` has room for a column, and `brackets` for one a level.
inline void lowest_values(const Tridiagonal& matrix, int count, Lanes* values, Lanes* squares, Bracket* brackets) {
  Lanes low = all(1), high = all(-1);  // Gershgorin's bounds
  for (int i = 0; i < matrix.size; i++) {
    const Lanes radius = abs(matrix.coupling[i]) + (i + 1 < matrix.size ? abs(matrix.coupling[i + 1]) : all(0));
    low = min(low, matrix.diagonal[i] - radius), high = max(high, matrix.diagonal[i] + radius);
    squares[i] = max(matrix.coupling[i] * matrix.coupling[i], all(kEps * kEps / 64));
  }
  const Recurrence T{matrix.size, matrix.diagonal, squares};
  for (int level = 0; level < count; level++)
    brackets[level] = {low - kProven, high + kProven, Mask{}, Mask{} + T.size};
  isolate(T, brackets, count);
  for (int level = 0; level < count; level++) values[level] = close_in(T, brackets[level], level);

  for (int first = 0; first < count; first += 2) {
    const int second = first + 1 < count ? first + 1 : first;
    const Lanes x[4] = {values[first] - kProven, values[first] + kProven, values[second] - kProven,
                        values[second] + kProven};
    Mask counts[4];
    count_below<4>(T, x, counts);
    for (int level = first; level <= second; level++) {
      const Mask wrong = (counts[2 * (level - first)] > level) | (counts[2 * (level - first) + 1] <= level);
      if (any(wrong)) values[level] = wrong ? bisect(T, brackets[level], level, wrong) : values[level];
    }
  }
  for (int level = 1; level < count; level++) values[level] = max(values[level], values[level - 1]);
}

}  // namespace lsfjax::LSFJAX_TARGET
