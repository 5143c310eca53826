// Each element's share of the levels' energies and errors, with one element in each lane.
//
// It is the twin of `shares` in _estimate/shares.py, which explains the terms and hands over its constants.
#pragma once

#include "members.h"

namespace lsfjax::LSFJAX_TARGET::shares {

enum ShareArray {
  kLocal,  // one row a function. Imaginary parts follow the real parts of all levels
  kRows,   // as in Row, of which the last four or the last two may be absent
  kLengths,
  kEnergies,
  kConstants,
  kRule,    // the weights, the signs of the rule's two halves, and whether each point is an inner one
  kValues,  // one row a point, with the spare functions last
  kSlopes,
  kResult  // one row a field of Shares, and one column a level
};
enum Row { kP, kQ, kW, kUncertainty, kDips, kUnseenQ, kUnseenP, kUnseenW, kRowCount };

constexpr int kFunctions = 17, kSpare = 4;

struct Lengths {
  Lanes half, left_sliver, right_sliver;
};

struct Constants {
  Lanes truncation_safety, quadrature_safety, binding_phase, most_radians;
};

struct Shares {
  Lanes probability, energy, magnitude, error, irreducible, hidden_well, decay, allowed;
};

class Summer {
 public:
  explicit Summer(const Job& job)
      : points_(int(job.length(kRule, 0))),
        levels_(int(job.own_size(kEnergies))),
        columns_(int(job.length(kLocal, 0))),
        memory_(kFunctions * columns_ + (kRowCount + 2 + 3 + 2 * (kFunctions + kSpare)) * points_ + 9 * levels_),
        local_(memory_.take(kFunctions * columns_)),
        rows_(memory_.take(kRowCount * points_)),
        dx_(memory_.take(points_)),
        per_p_(memory_.take(points_)),
        energies_(memory_.take(levels_)),
        results_(memory_.take(8 * levels_)),
        rule_(job.read(kRule, 0, memory_.take<double>(3 * points_))),
        values_(job.read(kValues, 0, memory_.take<double>((kFunctions + kSpare) * points_))),
        slopes_(job.read(kSlopes, 0, memory_.take<double>((kFunctions + kSpare) * points_))) {
    for (int i = 0; i < kRowCount * points_; i++) rows_[i] = all(0);
  }

  void sum(const Members& members) {
    members.load(kLocal, local_), members.load(kRows, rows_), members.load(kEnergies, energies_);
    lengths_ = members.record<Lengths>(kLengths), constants_ = members.record<Constants>(kConstants);
    prepare();
    for (int level = 0; level < levels_; level++) {
      Shares found = {};
      Lanes halves = all(0);
      Lanes denominators[kSpare];
      add_classical(energies_[level], denominators, found);
      for (int column = level; column < columns_; column += levels_)
        add_quadratic(column, energies_[level], denominators, halves, found);
      found.error += constants_.quadrature_safety * abs(halves);
      Lanes fields[8];
      __builtin_memcpy(fields, &found, sizeof(Shares));
      for (int field = 0; field < 8; field++) results_[field * levels_ + level] = fields[field];
    }
    members.store(kResult, results_);
  }

 private:
  Lanes at(Row row, int point) const { return rows_[row * points_ + point]; }

  void prepare() {
    Lanes p = all(0), w = all(0);
    Mask dips = {};
    per_half_ = 1 / lengths_.half;
    for (int s = 0; s < kSpare; s++) spare_kinetic_[s] = all(0);
    for (int i = 0; i < points_; i++) {
      dx_[i] = lengths_.half * rule_[i], per_p_[i] = at(kP, i) > 0 ? 1 / at(kP, i) : all(0);
      p += dx_[i] * at(kP, i), w += dx_[i] * at(kW, i), dips |= at(kDips, i) != 0;
      for (int s = 0; s < kSpare; s++) {
        const double slope = slopes_[i * (kFunctions + kSpare) + kFunctions + s];
        spare_kinetic_[s] += slope * slope * rule_[i] * at(kP, i) * per_half_;
      }
    }
    kinetic_coefficient_ = p / w, has_dips_ = any(dips);
  }

  // All that depends on the energy but not on the state.
  void add_classical(Lanes energy, Lanes* denominators, Shares& found) const {
    Lanes phase = all(0), allowed_length = all(0);
    for (int s = 0; s < kSpare; s++) denominators[s] = spare_kinetic_[s];
    for (int i = 0; i < points_; i++) {
      const Lanes excess = at(kQ, i) - energy * at(kW, i), lowered = excess - 2 * at(kDips, i);
      const Lanes rate = sqrt(abs(excess) * per_p_[i]), barrier = dx_[i] * max(excess, all(0));
      for (int s = 0; s < kSpare; s++) {
        const double value = values_[i * (kFunctions + kSpare) + kFunctions + s];
        denominators[s] += value * value * barrier;
      }
      found.decay += excess > 0 ? dx_[i] * rate : all(0);
      found.allowed = excess < 0 ? all(1) : found.allowed;
      if (rule_[2 * points_ + i] == 0) continue;
      const Lanes wavenumber = lowered < 0 ? (has_dips_ ? sqrt(abs(lowered) * per_p_[i]) : rate) : all(0);
      phase += dx_[i] * wavenumber, allowed_length += wavenumber > 0 ? dx_[i] : all(0);
    }
    const Lanes mean = phase / (allowed_length > 0 ? allowed_length : all(1));
    const Mask hidden = (phase > constants_.binding_phase) & (mean * lengths_.half > constants_.most_radians);
    found.hidden_well = hidden ? mean * mean * kinetic_coefficient_ : all(0);
  }

  void add_quadratic(int column, Lanes energy, const Lanes* denominators, Lanes& halves, Shares& found) const {
    Lanes local[kFunctions], couplings[kSpare] = {}, missed = all(0);
    for (int f = 0; f < kFunctions; f++) local[f] = local_[f * columns_ + column];
    for (int i = 0; i < points_; i++) {
      const double *values = values_ + i * (kFunctions + kSpare), *slopes = slopes_ + i * (kFunctions + kSpare);
      Lanes y = all(0), slope = all(0);
#pragma GCC unroll 17
      for (int f = 0; f < kFunctions; f++) y += values[f] * local[f], slope += slopes[f] * local[f];
      slope *= per_half_;
      const Lanes dx = dx_[i], excess = at(kQ, i) - energy * at(kW, i), flux = at(kP, i) * slope;
      const Lanes kinetic = flux * slope, y2 = y * y, density = kinetic + excess * y2;
      found.probability += dx * (at(kW, i) * y2);
      found.energy += dx * (kinetic + at(kQ, i) * y2);
      found.magnitude += dx * (kinetic + abs(at(kQ, i)) * y2);
      halves += rule_[points_ + i] * dx * density;
      missed += dx * (at(kUnseenP, i) * slope * slope + (at(kUnseenQ, i) + abs(energy) * at(kUnseenW, i)) * y2);
      for (int s = 0; s < kSpare; s++)
        couplings[s] += slopes[kFunctions + s] * (rule_[i] * flux) + values[kFunctions + s] * (dx * excess * y);
      found.irreducible += dx * (at(kUncertainty, i) * y2);
      if (i == 0) found.irreducible += lengths_.left_sliver * abs(density);
      if (i == points_ - 1) found.irreducible += lengths_.right_sliver * abs(density);
    }
    found.error += constants_.quadrature_safety * missed;
    for (int s = 0; s < kSpare; s++)
      found.error += constants_.truncation_safety * couplings[s] * (couplings[s] / denominators[s]);
  }

  const int points_, levels_, columns_;
  Workspace memory_;
  Lanes *local_, *rows_, *dx_, *per_p_, *energies_, *results_;
  const double *rule_, *values_, *slopes_;
  Lengths lengths_ = {};
  Constants constants_ = {};
  Lanes per_half_ = {}, kinetic_coefficient_ = {}, spare_kinetic_[kSpare] = {};
  bool has_dips_ = false;
};

inline void task(const Job& job, const int64_t* indices, int64_t count) {
  Summer summer(job);
  for (int64_t first = 0; first < count; first += kLanes) summer.sum(Members(job, indices + first, count - first));
}

}  // namespace lsfjax::LSFJAX_TARGET::shares
