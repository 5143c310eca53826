// The three steps of the fitted box, with one member in each lane.
//
// They are twins of those in _pms/fitted_box/steps.py, which explains the method and hands over its constants.
#pragma once

#include "members.h"

namespace lsfjax::LSFJAX_TARGET::box {

constexpr double kPi = 3.141592653589793;

// Every step takes the same arrays. The records are named as in Python.
enum BoxArray { kPoints, kPotential, kDomain, kConstants, kGiven, kResult };
enum Setting { kLevels, kLowIsFinite, kHighIsFinite, kEnergyBits, kDecayBits };

struct Domain {
  Lanes low, high, stiffness;
};

struct Constants {
  Lanes below_continuum, pole_kinetic, lopsided, hard_wall, died_out, snap_to_end, eps, not_finite, no_well;
};

struct TopLevel {
  Lanes first, last, spacing, energy, wavenumber, amplitude;
};

struct Interval {
  Lanes low, high;
};

struct Samples {
  int size;
  Lanes *x, *V;
};

inline Mask is_finite(Lanes x) { return abs(x) < kInfinity; }
inline Lanes clip(Lanes x, Lanes low, Lanes high) { return min(max(x, low), high); }

inline Lanes log(Lanes x) {
  for (int lane = 0; lane < kLanes; lane++) x[lane] = __builtin_log(x[lane]);
  return x;
}

// Turns samples that are not finite into walls, and returns the lowest.
inline Lanes wall_off(const Samples& samples) {
  Lanes lowest = all(kInfinity);
  for (int i = 0; i < samples.size; i++) {
    samples.V[i] = is_finite(samples.V[i]) ? samples.V[i] : all(kInfinity);
    lowest = min(lowest, samples.V[i]);
  }
  return lowest;
}

inline void include(Interval& interval, Lanes x, Mask inside) {
  interval.low = inside ? min(interval.low, x) : interval.low;
  interval.high = inside ? max(interval.high, x) : interval.high;
}

inline Interval hull(const Samples& samples, Lanes energy) {
  Interval result{all(kInfinity), all(-kInfinity)};
  const Lanes* V = samples.V;
  for (int i = 0; i < samples.size; i++) {
    Lanes dip = all(0);
    if (i > 0 && i + 1 < samples.size)
      dip = ((V[i] < V[i - 1]) & (V[i] <= V[i + 1])) ? V[i - 1] + V[i + 1] - 2 * V[i] : dip;
    include(result, samples.x[i], V[i] - dip <= energy);
  }
  return result;
}

template <typename TooHigh>
inline Lanes bisect(TooHigh too_high, Lanes low, Lanes high, int64_t steps) {
  Lanes middle = (low + high) / 2, move = (high - low) / 4;
  for (int step = 0; step < steps; step++, move /= 2) middle += too_high(middle) ? -move : move;
  return middle;
}

struct Located {
  Interval window;
  Lanes ceiling, status;
};

inline Located locate(const Job& job, const Samples& samples, const Domain& domain, const Constants& constants,
                      const Members&) {
  const Lanes *x = samples.x, *V = samples.V;
  const int last = samples.size - 1;
  Lanes threshold = all(kInfinity);
  if (!job.setting(kLowIsFinite)) threshold = min(V[0], threshold);  // NaN does not count
  if (!job.setting(kHighIsFinite)) threshold = min(V[last], threshold);
  const Lanes lowest = wall_off(samples);

  const double phase = kPi * double(job.setting(kLevels) + 1);
  Lanes above_levels = all(kInfinity), bottom = all(kInfinity);
  for (int i = 0; i < last; i++) {
    const Lanes kinetic = domain.stiffness / ((x[i + 1] - x[i]) * (x[i + 1] - x[i])), higher = max(V[i], V[i + 1]);
    above_levels = min(higher + phase * phase * kinetic, above_levels);
    bottom = min(higher + constants.pole_kinetic * kinetic, bottom);
  }
  bottom = bottom < threshold ? bottom : lowest;
  const Lanes ceiling =
      is_finite(threshold) ? threshold - constants.below_continuum * (threshold - bottom) : all(kInfinity);
  const Interval inner = hull(samples, min(above_levels, ceiling));
  Interval window{x[0], x[last]};
  for (int i = 0; i <= last; i++) {
    window.low = x[i] < inner.low ? max(window.low, x[i]) : window.low;
    window.high = x[i] > inner.high ? min(window.high, x[i]) : window.high;
  }

  const Lanes status = is_finite(lowest) ? (lowest < threshold ? all(0) : constants.no_well) : constants.not_finite;
  window.low = status == 0 ? window.low : clip(all(-1), domain.low, domain.high);
  window.high = status == 0 ? window.high : clip(all(1), domain.low, domain.high);
  return {window, ceiling, status};
}

// `V` is in units where the cells and the stiffness are one.
inline Lanes quantize(const Job& job, const Lanes* V, int size, Lanes ceiling) {
  const auto phase = [V, size](Lanes energy) {
    Lanes sum = all(0);
    for (int i = 0; i < size; i++) sum += sqrt(max(energy - V[i], all(0)));
    return sum;
  };
  const Lanes most = phase(min(ceiling, all(1e30)));
  const Lanes wanted = min(all(kPi * (double(job.setting(kLevels)) - 0.5)), max(most - kPi / 4, most / 2));
  const Lanes highest = min(ceiling, wanted * wanted);
  const auto energy = [highest](Lanes root) { return highest * ((root * root) * (root * root)); };
  return energy(
      bisect([&](Lanes root) { return phase(energy(root)) > wanted; }, all(0), all(1), job.setting(kEnergyBits)));
}

struct ZoomGiven {
  Interval window;
  Lanes ceiling;
};

struct Zoomed {
  Interval window;
  TopLevel top;
  Lanes again;
};

inline TopLevel top_level(const Job& job, const Samples& samples, const Domain& domain, const Constants& constants,
                          const ZoomGiven& given) {
  const Lanes bottom = wall_off(samples), width = given.window.high - given.window.low,
              h = width / double(samples.size);
  const Lanes unit = domain.stiffness / h / h, per_unit = 1 / unit;
  Lanes* scaled = samples.V + samples.size;
  for (int i = 0; i < samples.size; i++) scaled[i] = (samples.V[i] - bottom) * per_unit;
  const Lanes height = quantize(job, scaled, samples.size, max(given.ceiling - bottom, all(0)) * per_unit);

  Interval allowed{all(kInfinity), all(-kInfinity)};
  Lanes deepest = all(-kInfinity), nearest = width;
  for (int i = 0; i < samples.size; i++) {
    include(allowed, samples.x[i], scaled[i] <= height);
    deepest = scaled[i] == 0 ? max(deepest, samples.x[i]) : deepest;
  }
  for (int i = 0; i < samples.size; i++)
    nearest = scaled[i] <= height ? nearest : min(nearest, abs(samples.x[i] - deepest));
  const Lanes amplitude = min(constants.lopsided * (nearest - h / 2), (allowed.high - allowed.low + h) / 2);
  return {allowed.low, allowed.high, h, bottom + unit * height, sqrt(height) / h, amplitude};
}

inline Zoomed zoom(const Job& job, const Samples& samples, const Domain& domain, const Constants& constants,
                   const Members& members) {
  const ZoomGiven given = members.record<ZoomGiven>(kGiven);
  const TopLevel top = top_level(job, samples, domain, constants, given);
  const Interval inner = hull(samples, top.energy);
  const Lanes width = given.window.high - given.window.low;
  const Mask cut_low = (inner.low <= samples.x[0]) & (given.window.low > domain.low);
  const Mask cut_high = (inner.high >= samples.x[samples.size - 1]) & (given.window.high < domain.high);
  const Interval window{clip(inner.low - (cut_low ? width : 2 * top.spacing), domain.low, domain.high),
                        clip(inner.high + (cut_high ? width : 2 * top.spacing), domain.low, domain.high)};
  return {window, top, (cut_low | cut_high | (window.high - window.low < width / 2)) ? all(1) : all(0)};
}

struct BalanceGiven {
  TopLevel top;
  Lanes N, center;  // the center is NaN if it is free
};

struct Balanced {
  Interval walls;
  Lanes status;
};

// The top level's WKB exponent along one tail.
struct Decay {
  int steps;
  const Lanes* x;
  Lanes *before, *per_gain;

  Lanes wall(Lanes exponent) const {
    Lanes sum = all(0);
    for (int i = 0; i < steps; i++)
      sum += (x[i + 1] - x[i]) * clip((exponent - before[i]) * per_gain[i], all(0), all(1));
    return x[0] + sum;
  }
};

// Returns the lanes in which the state reaches a sample that is NaN.
inline Mask follow_tail(const Decay& decay, const Lanes* V, Lanes end, Lanes energy, const Domain& domain,
                        const Constants& constants) {
  const Lanes per_stiffness = 1 / domain.stiffness;
  const auto kappa = [&](int i) {
    return V[i] == V[i] ? sqrt(max(V[i] - energy, all(0)) * per_stiffness) : all(kInfinity);
  };
  Lanes exponent = all(0), inner = kappa(0);
  Mask undefined = {};
  for (int i = 0; i < decay.steps; i++) {
    const Lanes outer = kappa(i + 1), step = abs(decay.x[i + 1] - decay.x[i]);
    const Lanes gain = step == 0 ? all(1) : clip((inner + outer) / 2 * step, constants.eps, constants.hard_wall);
    undefined |= (V[i + 1] != V[i + 1]) & (exponent < constants.died_out) & (decay.x[i + 1] != end);
    decay.before[i] = exponent, decay.per_gain[i] = 1 / gain;
    exponent += gain, inner = outer;
  }
  return undefined;
}

inline Lanes momentum_exponent(const TopLevel& top, Lanes wavenumber) {
  const Lanes u = max(wavenumber / top.wavenumber, all(1)), root = sqrt(u * u - 1);
  return top.wavenumber * top.amplitude / 2 * (u * root - log(u + root));
}

inline Balanced balance(const Job& job, const Samples& samples, const Domain& domain, const Constants& constants,
                        const Members& members) {
  const BalanceGiven given = members.record<BalanceGiven>(kGiven);
  const int points = samples.size / 2;
  Lanes* spare = samples.V + samples.size;
  const Decay left{points - 1, samples.x, spare, spare + points};
  const Decay right{points - 1, samples.x + points, spare + 2 * points, spare + 3 * points};
  const Mask undefined = follow_tail(left, samples.V, domain.low, given.top.energy, domain, constants) |
                         follow_tail(right, samples.V + points, domain.high, given.top.energy, domain, constants);

  const Lanes center = given.center;
  const Mask centered = center == center;
  const auto walls = [&](Lanes exponent) {
    const Lanes low = left.wall(exponent), high = right.wall(exponent);
    const Lanes L = min(max(abs(low - center), abs(high - center)), min(center - domain.low, domain.high - center));
    return Interval{centered ? center - L : low, centered ? center + L : high};
  };
  const auto too_wide = [&](Lanes exponent) {
    const Interval box = walls(exponent);
    return exponent > momentum_exponent(given.top, kPi * given.N / (box.high - box.low));
  };
  Interval box = walls(bisect(too_wide, all(1), -log(constants.eps) / 2, job.setting(kDecayBits)));
  const Lanes near = centered ? all(0) : constants.snap_to_end * (given.top.last - given.top.first);
  box.low = abs(box.low - domain.low) <= near + 4 * constants.eps * abs(box.low) ? domain.low : box.low;
  box.high = abs(box.high - domain.high) <= near + 4 * constants.eps * abs(box.high) ? domain.high : box.high;
  const Mask sound = is_finite(box.high - box.low) & (box.low < box.high);
  return {box, undefined ? constants.not_finite : (sound ? all(0) : constants.no_well)};
}

// Runs one of the steps. After the potential's samples there is room for twice as many numbers.
template <auto step>
void task(const Job& job, const int64_t* indices, int64_t count) {
  const int size = int(job.own_size(kPoints));
  Workspace memory(4 * size);
  const Samples samples{size, memory.take(size), memory.take(3 * size)};
  for (int64_t first = 0; first < count; first += kLanes) {
    const Members members(job, indices + first, count - first);
    members.load(kPoints, samples.x);
    members.load(kPotential, samples.V);
    members.store_record(
        kResult, step(job, samples, members.record<Domain>(kDomain), members.record<Constants>(kConstants), members));
  }
}

}  // namespace lsfjax::LSFJAX_TARGET::box
