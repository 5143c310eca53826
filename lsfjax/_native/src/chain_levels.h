// The levels of a chain by their indices.
//
// Counts give each level a bracket of its own, and interpolation of the determinant then narrows it. A level is
// found only when the counts at both ends of a narrow bracket prove it, so none can be skipped.
#pragma once

#include "elimination.h"

namespace lsfjax::LSFJAX_TARGET::chain {

// A bracket is narrow at this share of the gap to the nearest level. A straight line then places the level within
// the square of that share. Levels that tie are bracketed to rounding.
constexpr double kNarrow = 0x1p-20, kTied = 4 * kEps;
constexpr double kFirstLook = 3;  // the first energies are spread up to this
constexpr double kOutOfReach = 1e18;

struct Probe {
  double energy, mantissa;
  int64_t exponent, count;

  // The determinant here over that at another probe.
  double over(const Probe& other) const {
    const int64_t power = exponent - other.exponent, most = 300;
    return __builtin_ldexp(mantissa / other.mantissa, int(power > most ? most : power < -most ? -most : power));
  }
};

class Search {
 public:
  void start(int64_t index) {
    index_ = index, known_ = 0, gap_ = 0;
    low_ = {-kInfinity, 0, 0, 0}, high_ = {kInfinity, 0, 0, 0};
    steps_[0] = steps_[1] = kInfinity;
  }

  bool isolated() const { return width() < kInfinity && high_.count - low_.count == 1; }
  bool shares_bracket(const Search& other) const {
    return low_.energy == other.low_.energy && high_.energy == other.high_.energy;
  }
  bool finished() const { return !(width() > narrow()) || lost(); }

  // A neighbor is null if it is not sought. It may then be as close as can be.
  void measure_gap(const Search* below, const Search* above) {
    const double from_below = below ? low_.energy - below->high_.energy : index_ ? 0 : scale();
    gap_ = min(from_below, above ? above->low_.energy - high_.energy : 0);
  }

  void learn(const Probe& probe) {
    if (!(probe.energy > low_.energy && probe.energy < high_.energy)) return;
    const bool was_isolated = isolated();
    Probe& end = probe.count > index_ ? high_ : low_;
    end = probe;
    if (was_isolated) {
      steps_[1] = steps_[0], steps_[0] = __builtin_fabs(probe.energy - recent_[0].energy);
      recent_[2] = recent_[1], recent_[1] = recent_[0], recent_[0] = probe, known_++;
    } else {
      recent_[0] = low_, recent_[1] = high_, known_ = 2;
    }
  }

  // The next energy to try. `among` levels share this bracket, and this one is the `rank`th of them.
  double trial(int rank, int among) const {
    const double reach = double(int64_t(2) << 2 * rank);
    if (high_.energy == kInfinity) return low_.energy + reach * (1 + __builtin_fabs(low_.energy));
    if (low_.energy == -kInfinity) return high_.energy - reach * (1 + __builtin_fabs(high_.energy));
    if (!isolated()) return low_.energy + width() * (rank + 1) / (among + 1);

    // Brent's safeguards: steps must halve, and a last one is long enough to cross the level.
    const double middle = low_.energy + width() / 2, least = narrow() / 2;
    const double guess = known_ > 2 ? by_hyperbola() : middle;
    const bool sound = guess >= low_.energy - least && guess <= high_.energy + least;
    if (!sound || __builtin_fabs(guess - recent_[0].energy) > steps_[1] / 2) return middle;
    return min(max(guess, low_.energy + least), high_.energy - least);
  }

  double result() const {
    if (lost()) return kNaN;
    const double ratio = isolated() ? high_.over(low_) : -1;
    return low_.energy + width() / (ratio < 0 ? 1 - ratio : 2);
  }

 private:
  double width() const { return high_.energy - low_.energy; }
  double scale() const { return 1 + min(__builtin_fabs(low_.energy), __builtin_fabs(high_.energy)); }
  double narrow() const { return max(isolated() ? kNarrow * gap_ : 0, kTied * scale()); }
  bool lost() const { return low_.energy > kOutOfReach || high_.energy < -kOutOfReach; }

  // The zero of (E - root) / (a + b E) through the last three probes, which follows the other levels' trend.
  double by_hyperbola() const {
    const double x1 = recent_[1].energy - recent_[0].energy, x2 = recent_[2].energy - recent_[0].energy;
    const double f1 = recent_[0].over(recent_[1]), f2 = recent_[0].over(recent_[2]);
    return recent_[0].energy + x1 * x2 * (f1 - f2) / (x2 * (f1 - 1) - x1 * (f2 - 1));
  }

  int64_t index_;
  int known_;  // of the recent probes
  Probe low_, high_, recent_[3];
  double gap_;       // at least
  double steps_[2];  // the lengths of the last two
};

inline void probe(const Chain& chain, Lanes energies, Probe* probes) {
  const Inertia found = inertia_at(chain, energies);
  for (int lane = 0; lane < kLanes; lane++)
    probes[lane] = {energies[lane], found.mantissa[lane], found.exponent[lane], found.count[lane]};
}

// `searches` has room for one a level. A level that cannot be found is NaN.
inline void find_levels(const Chain& chain, int64_t first, int count, Search* searches, double* levels) {
  Probe probes[kLanes];
  Lanes energies;
  for (int lane = 0; lane < kLanes; lane++) energies[lane] = kFirstLook * lane * lane / ((kLanes - 1) * (kLanes - 1));
  probe(chain, energies, probes);
  for (int level = 0; level < count; level++) {
    searches[level].start(first + level);
    for (const Probe& found : probes) searches[level].learn(found);
  }

  for (int lowest = 0; lowest < count;) {
    int chosen[kLanes], used = 0;
    for (int level = lowest; level < count && used < kLanes; level++) {
      searches[level].measure_gap(level ? searches + level - 1 : nullptr,
                                  level + 1 < count ? searches + level + 1 : nullptr);
      if (!searches[level].finished()) chosen[used++] = level;
    }
    if (!used) break;
    lowest = chosen[0];
    for (int lane = 0, rank = 0; lane < used; lane++) {
      const Search& search = searches[chosen[lane]];
      rank = lane && search.shares_bracket(searches[chosen[lane - 1]]) ? rank + 1 : 0;
      int among = rank + 1;
      while (lane - rank + among < used && search.shares_bracket(searches[chosen[lane - rank + among]])) among++;
      energies[lane] = search.trial(rank, among);
    }
    probe(chain, energies, probes);
    // An isolated level takes only its own probes: those that close in on a neighbor would mislead its interpolation.
    for (int lane = 0; lane < used; lane++) {
      searches[chosen[lane]].learn(probes[lane]);
      for (int level = lowest; level < count; level++)
        if (!searches[level].isolated()) searches[level].learn(probes[lane]);
    }
  }
  for (int level = 0; level < count; level++) {
    const double found = searches[level].result();
    levels[level] = level && found < levels[level - 1] ? levels[level - 1] : found;
  }
}

}  // namespace lsfjax::LSFJAX_TARGET::chain
