// What the samples beyond a wall show. The lanes hold neighboring samples.
//
// It is the twin of `look_outside` in _estimate/walls.py, which explains the measure of a dip.
#pragma once

#include "job.h"
#include "lanes.h"

namespace lsfjax::LSFJAX_TARGET::outside {

enum OutsideArray { kPotential, kZero, kResult };  // a member is one side. The result has the fields of `Outside`
enum OutsideSetting { kNearSamples };              // those that are evenly spaced in the logarithm

inline Lanes bend(const double* V, double zero) {
  const Lanes middle = load(V + 1) - zero;
  return (load(V) - zero) * (load(V + 2) - zero) / (middle * middle);
}

// `bends` has room for the near samples.
inline int likeliest_dip(const double* V, int near, double zero, double* bends) {
  for (int i = 0; i < near - 2; i += kLanes) store(bend(V + i, zero), bends + i);
  Lanes deepest = all(0), place = all(0), index;
  for (int lane = 0; lane < kLanes; lane++) index[lane] = lane;
  for (int i = 0; i < near - 4; i += kLanes, index += kLanes) {
    const Lanes dip = 2 * load(bends + i + 1) - load(bends + i) - load(bends + i + 2);
    const Mask deeper = (dip > deepest) & (dip < kInfinity) & (index < near - 4);
    deepest = deeper ? dip : deepest, place = deeper ? index : place;
  }
  int best = 0;
  for (int lane = 1; lane < kLanes; lane++)
    if (deepest[lane] > deepest[best] || (deepest[lane] == deepest[best] && place[lane] < place[best])) best = lane;
  return 2 + int(place[best]);
}

// The number of samples is a multiple of the lanes, and the far ones are more than fill them once.
inline void task(const Job& job, const int64_t* members, int64_t count) {
  const int size = int(job.own_size(kPotential));
  Workspace memory(2 * size / kLanes);
  double *buffer = memory.take<double>(size / kLanes), *bends = memory.take<double>(size / kLanes);
  for (int i = 0; i < size; i++) bends[i] = 0;
  for (int64_t index = 0; index < count; index++) {
    const double* V = job.read(kPotential, members[index], buffer);
    Lanes lowest = all(kInfinity);
    for (int i = 0; i < size; i += kLanes) lowest = min(load(V + i), lowest);  // NaN does not count
    int farthest = size - 1;
    while (farthest > 0 && V[farthest] != V[farthest]) farthest--;
    const int dip = likeliest_dip(V, int(job.setting(kNearSamples)), job.scalar(kZero, members[index]), bends);
    double result[3] = {kInfinity, double(farthest), double(dip)};
    for (int lane = 0; lane < kLanes; lane++) result[0] = min(lowest[lane], result[0]);
    job.write(kResult, members[index], result);
  }
}

}  // namespace lsfjax::LSFJAX_TARGET::outside
