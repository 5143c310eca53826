// The eigenvectors of a chain, by inverse iteration with one level in each lane.
#pragma once

#include "elimination.h"

namespace lsfjax::LSFJAX_TARGET::chain {

// Rounding mixes two vectors by about the precision over their relative gap. So a vector is made orthogonal to all
// that are very close, and to a few neighbors that are fairly close.
constexpr double kVeryClose = 1e-6, kFairlyClose = 1e-2;
constexpr int kFewNeighbors = 8;
constexpr double kBelowLevel = 4 * kEps;  // the shift, so that tied vectors grow alike
constexpr double kIntact = 0.25;          // a vector that keeps less of its square in Gram-Schmidt is iterated again
constexpr int kMostRounds = 5;

inline void multiply_by_mass(const Chain& chain, const Lanes* vector, Lanes* result) {
  result[0] = all(0);
  for (int64_t e = 0; e < chain.size; e++, vector += Chain::kStride, result += Chain::kStride) {
    const Element& element = chain.elements[e];
    const Lanes left = vector[0], right = vector[Chain::kStride];
    Lanes at_left = element.mass[0] * left + element.mass[1] * right;
    Lanes at_right = element.mass[1] * left + element.mass[2] * right;
    for (int k = 0; k < kInner; k++) {
      const double to_left = element.coupling[0][k], to_right = element.coupling[1][k];
      at_left += to_left * vector[1 + k], at_right += to_right * vector[1 + k];
      result[1 + k] = element.compliance[k] * vector[1 + k] + to_left * left + to_right * right;
    }
    result[0] += at_left, result[Chain::kStride] = at_right;
  }
}

// The vectors are kept in groups that fill the lanes.
class States {
 public:
  States(int64_t size, int parts, int count)
      : parts_(parts),
        count_(count),
        rows_(Chain::kStride * size + 1),
        length_(parts * rows_),
        resolvent_(size, parts),
        memory_((groups() + 1) * length_),
        weighted_(memory_.take(length_)),
        vectors_(memory_.take(groups() * length_)) {}

  int groups() const { return (count_ + kLanes - 1) / kLanes; }
  Lanes* group(int index) const { return vectors_ + index * length_; }

  void find(const Chain& chain, const double* levels) {
    chain_ = chain, levels_ = levels;
    for (int index = 0; index < groups(); index++) {
      Lanes energies;
      for (int lane = 0; lane < kLanes; lane++) energies[lane] = levels[level_in(index, lane)];
      resolvent_.factor(chain, energies - kBelowLevel * (1 + abs(energies)));
      start_without_pattern(index);
      resolvent_.solve(group(index));
      normalize(index);
      for (int round = 0; round < kMostRounds; round++) {
        for (int64_t i = 0; i < length_; i++) group(index)[i] = weighted_[i];
        resolvent_.solve(group(index));
        normalize(index);
        if (orthogonalize(index)) break;
        orthogonalize(index);  // the first pass has cancelled nearly everything
      }
    }
  }

 private:
  int level_in(int index, int lane) const {
    return index * kLanes + lane < count_ ? index * kLanes + lane : count_ - 1;
  }

  void start_without_pattern(int index) {
    Bits seeds;
    for (int lane = 0; lane < kLanes; lane++) seeds[lane] = 0x9e3779b97f4a7c15 * uint64_t(index * kLanes + lane + 1);
    for (int64_t i = 0; i < length_; i++) {
      seeds ^= seeds << 13, seeds ^= seeds >> 7, seeds ^= seeds << 17;  // Marsaglia's xorshift
      group(index)[i] = Lanes(seeds >> 12 | Bits(all(1))) - 1.5;
    }
    for (int part = 0; part < parts_; part++) {
      if (chain_.scales[0] == 0) group(index)[part * rows_] = all(0);
      if (chain_.scales[chain_.size] == 0) group(index)[(part + 1) * rows_ - 1] = all(0);
    }
  }

  // Leaves M times the vectors in `weighted_`, and returns the squares that they had.
  Lanes normalize(int index) {
    Lanes* vectors = group(index);
    for (int part = 0; part < parts_; part++)
      multiply_by_mass(chain_, vectors + part * rows_, weighted_ + part * rows_);
    const Lanes square = dot(vectors, weighted_, int(length_)), scale = 1 / sqrt(square);
    for (int64_t i = 0; i < length_; i++) vectors[i] *= scale, weighted_[i] *= scale;
    return square;
  }

  Mask close_above(int index, int other) const {
    Mask close = {};
    for (int lane = 0; lane < kLanes; lane++) {
      const int level = index * kLanes + lane;
      if (level <= other || level >= count_) continue;
      const double gap = (levels_[level] - levels_[other]) / (1 + __builtin_fabs(levels_[other]));
      close[lane] = -int64_t(gap < (level - other <= kFewNeighbors ? kFairlyClose : kVeryClose));
    }
    return close;
  }

  void project_out(int index, int other, Mask close) {
    const Lanes* source = group(other / kLanes);
    const int lane = other % kLanes;
    Lanes* vectors = group(index);
    Lanes real = all(0), imag = all(0);
    for (int64_t i = 0; i < length_; i++) real += source[i][lane] * weighted_[i];
    for (int64_t i = 0, j = rows_; j < length_; i++, j++)
      imag += source[i][lane] * weighted_[j] - source[j][lane] * weighted_[i];
    real = close ? real : all(0), imag = close ? imag : all(0);
    for (int64_t i = 0; i < length_; i++) vectors[i] -= real * source[i][lane];
    for (int64_t i = 0, j = rows_; j < length_; i++, j++)
      vectors[i] += imag * source[j][lane], vectors[j] -= imag * source[i][lane];
  }

  // Gram-Schmidt against the earlier groups all at once, and then within this one. Says whether all stayed intact.
  bool orthogonalize(int index) {
    Lanes kept = all(1);
    int other = index * kLanes - 1;
    for (; other >= 0 && any(close_above(index, other)); other--) project_out(index, other, close_above(index, other));
    if (other < index * kLanes - 1) kept = normalize(index);
    for (other = index * kLanes; other < (index + 1) * kLanes && other < count_; other++) {
      const Mask close = close_above(index, other);
      if (any(close)) project_out(index, other, close), kept *= normalize(index);
    }
    return !any(kept < kIntact);
  }

  const int parts_, count_;
  const int64_t rows_, length_;
  Resolvent resolvent_;
  Workspace memory_;
  Lanes *const weighted_, *const vectors_;
  Chain chain_ = {};
  const double* levels_ = nullptr;
};

}  // namespace lsfjax::LSFJAX_TARGET::chain
