// How far a function departs from the polynomial through its samples on an element. The lanes hold nearby places.
//
// It is the twin of `departures` in _axes/elements/gauss.py, which explains the method and hands over its tables.
#pragma once

#include "job.h"
#include "lanes.h"

namespace lsfjax::LSFJAX_TARGET::departures {

enum DepartureArray {
  kSamples,
  kClose,      // cell after cell, each with a multiple of the lanes
  kGiven,      // whether each end is a hard wall, and the relative noise that the rounding of x adds
  kConstants,  // the relative noise of the samples, and the distance from an end within which a formula may fail
  kPoints,     // 1 + t, like the places
  kWeights,
  kPlaces,
  kPlaceWeights,
  kPrediction,  // one row a sample
  kResult       // the means, and then the deepest dips
};

constexpr int kSampleCount = 32, kCells = kSampleCount + 1;
constexpr int kTogether = 8;  // elements that share each load of the prediction

struct Element {
  double samples[kSampleCount], noise;
  double integrals[kCells], deepest[kCells];
  bool left_wall, right_wall;
  const double* close;

  template <typename Real>
  Real tapered(Real value, Real from_left, Real from_right) const {
    if (left_wall) value *= from_left * from_left;
    return right_wall ? value * (from_right * from_right) : value;
  }
};

class Looker {
 public:
  explicit Looker(const Job& job)
      : job_(job),
        places_(int(job.own_size(kClose))),
        converted_(job.is_single_precision() ? places_ / kLanes + kSampleCount : 0),
        memory_((kSampleCount + 4 + kTogether) * converted_ + places_ / kLanes),
        points_(job.read(kPoints, 0, memory_.take<double>(converted_))),
        weights_(job.read(kWeights, 0, memory_.take<double>(converted_))),
        from_left_(job.read(kPlaces, 0, memory_.take<double>(converted_))),
        place_weights_(job.read(kPlaceWeights, 0, memory_.take<double>(converted_))),
        prediction_(job.read(kPrediction, 0, memory_.take<double>(kSampleCount * converted_))),
        buffers_(memory_.take<double>(kTogether * converted_)),
        from_right_(memory_.take<double>(places_ / kLanes)) {
    double buffer[2];
    const double* constants = job.read(kConstants, 0, buffer);
    noise_ = constants[0], at_an_end_ = constants[1];
    for (int i = 0; i < places_; i++) from_right_[i] = from_left_[places_ - 1 - i];
  }

  void look(const int64_t* members, int used) {
    Element elements[kTogether];
    for (int e = 0; e < kTogether; e++)
      start(members[e < used ? e : 0], buffers_ + e * converted_ * kLanes, elements[e]);
    for (int place = 0; place < places_; place += kLanes) {
      Lanes predicted[kTogether] = {};
      for (int k = 0; k < kSampleCount; k++) {
        const Lanes column = load(prediction_ + k * places_ + place);
#pragma GCC unroll 8
        for (int e = 0; e < kTogether; e++) predicted[e] += elements[e].samples[k] * column;
      }
      const Lanes from_left = load(from_left_ + place), from_right = load(from_right_ + place);
      Lanes departure[kTogether];
      Mask seen = {};
#pragma GCC unroll 8
      for (int e = 0; e < kTogether; e++) {
        departure[e] = elements[e].tapered(load(elements[e].close + place), from_left, from_right) - predicted[e];
        seen |= ~(abs(departure[e]) <= elements[e].noise);
      }
      if (any(seen))
        for (int e = 0; e < used; e++) note(place, departure[e], min(from_left, from_right), elements[e]);
    }
    for (int e = 0; e < used; e++) finish(members[e], elements[e]);
  }

 private:
  void start(int64_t member, double* buffer, Element& element) const {
    double given_buffer[3];
    const double* given = job_.read(kGiven, member, given_buffer);
    const double* samples = job_.read(kSamples, member, element.samples);
    element.left_wall = given[0] > 0, element.right_wall = given[1] > 0;
    element.close = job_.read(kClose, member, buffer);
    double lowest = kInfinity, highest = -kInfinity;
    for (int k = 0; k < kSampleCount; k++) {
      element.samples[k] = element.tapered(samples[k], points_[k], points_[kSampleCount - 1 - k]);
      lowest = min(lowest, element.samples[k]), highest = max(highest, element.samples[k]);
    }
    element.noise = noise_ * max(highest, -lowest) + given[2] * (highest - lowest);
    for (int cell = 0; cell < kCells; cell++) element.integrals[cell] = element.deepest[cell] = 0;
  }

  void note(int place, Lanes departure, Lanes from_an_end, Element& element) const {
    const Mask harmless =
        (abs(departure) <= element.noise) | ((from_an_end < at_an_end_) & ~(abs(departure) < kInfinity));
    if (!any(~harmless)) return;
    departure = harmless ? all(0) : departure;
    const Lanes weighted = abs(departure) * load(place_weights_ + place);
    const int cell = place / (places_ / kCells);
    double integral = 0, deepest = element.deepest[cell];
    for (int lane = 0; lane < kLanes; lane++) integral += weighted[lane], deepest = max(-departure[lane], deepest);
    element.integrals[cell] += integral, element.deepest[cell] = deepest;
  }

  void finish(int64_t member, const Element& element) const {
    double result[2 * kSampleCount];
    for (int k = 0; k < kSampleCount; k++) {
      const double left = k == 0 ? 1 : 0.5, right = k == kSampleCount - 1 ? 1 : 0.5;
      const double untaper = 1 / element.tapered(1.0, points_[k], points_[kSampleCount - 1 - k]);
      result[k] = (left * element.integrals[k] + right * element.integrals[k + 1]) * untaper / weights_[k];
      result[kSampleCount + k] = (left * element.deepest[k] + right * element.deepest[k + 1]) * untaper;
    }
    job_.write(kResult, member, result);
  }

  const Job& job_;
  const int places_;
  const int64_t converted_;  // lanes that hold a row of places in double precision, if it does not come in that
  Workspace memory_;
  const double *points_, *weights_, *from_left_, *place_weights_, *prediction_;
  double *buffers_, *from_right_;
  double noise_ = 0, at_an_end_ = 0;
};

inline void task(const Job& job, const int64_t* members, int64_t count) {
  Looker looker(job);
  for (int64_t first = 0; first < count; first += kTogether)
    looker.look(members + first, int(count - first < kTogether ? count - first : kTogether));
}

}  // namespace lsfjax::LSFJAX_TARGET::departures
