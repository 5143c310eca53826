// The kernels for a chain of elements: its eigenpairs, its count of levels, and its shifted linear systems.
//
// Their arrays are laid out as _eigen/chain.py describes. Time and memory are linear in the number of elements.
#pragma once

#include "chain_levels.h"
#include "chain_states.h"
#include "job.h"

namespace lsfjax::LSFJAX_TARGET::chain {

// Eigenpairs come as kEnergies and kColumns. A count reads the first and writes the second. A solve reads both.
enum ChainArray { kStiffness, kMass, kGiven, kEnergies, kColumns, kSolution };
enum ChainSetting { kIsRing, kParts, kFirstLevel };

struct Given {
  double floor, unit, left_is_free, right_is_free, cosine, sine;
};

// One member's part of an array, in either precision.
class Entries {
 public:
  Entries(const Job& job, int array, int64_t member)
      : data_(job.data(array)), start_(job.offset(array, member)), single_(job.is_single_precision()) {}

  double operator[](int64_t i) const {
    return single_ ? static_cast<const float*>(data_)[start_ + i] : static_cast<const double*>(data_)[start_ + i];
  }
  void set(int64_t i, double value) const {
    if (single_) {
      static_cast<float*>(data_)[start_ + i] = float(value);
    } else {
      static_cast<double*>(data_)[start_ + i] = value;
    }
  }

 private:
  void* const data_;
  const int64_t start_;
  const bool single_;
};

template <typename T>
constexpr int64_t lanes_for(int64_t count) {
  return count * int64_t(sizeof(T)) / int64_t(sizeof(Lanes)) + 1;
}

// The members of one task, condensed. Short chains are taken several at a time, to fill the lanes.
class Chains {
 public:
  Chains(const Job& job, const int64_t* members, int64_t count)
      : job_(job),
        members_(members),
        count_(count),
        size_(job.length(kStiffness, 2)),
        together_(size_ < kLanes * kLanes ? kLanes : 1),
        memory_(lanes_for<Element>(together_ * size_) + lanes_for<double>(size_ + 1)),
        elements_(memory_.take<Element>(lanes_for<Element>(together_ * size_))),
        scales_(memory_.take<double>(lanes_for<double>(size_ + 1))) {}

  int64_t size() const { return size_; }

  Given given(int64_t index) const {
    const Entries entries(job_, kGiven, members_[index]);
    return {entries[0], entries[1], entries[2], entries[3], entries[4], entries[5]};
  }

  // To be called for each index in turn. A chain that is not finite has no elements.
  Chain next(int64_t index) {
    if (index % together_ == 0) {
      const int64_t elements = (count_ - index < together_ ? count_ - index : together_) * size_;
      for (int64_t first = 0; first < elements; first += kLanes)
        condense_some(index, first, int(elements - first < kLanes ? elements - first : kLanes));
    }
    const Given ends = given(index);
    Element* elements = elements_ + index % together_ * size_;
    const bool finite = scale_joints(ends, elements) && ends.cosine == ends.cosine;
    return {finite ? size_ : 0, elements, scales_, job_.setting(kIsRing) != 0, ends.cosine, ends.sine};
  }

 private:
  template <typename Real>
  void load(int array, const int64_t* offsets, Block& block) const {
    const Real* data = static_cast<const Real*>(job_.data(array));
    for (int i = 0; i < kFunctions; i++) {
      for (int j = 0; j <= i; j++) {
        Lanes entry;
#pragma GCC unroll 8
        for (int lane = 0; lane < kLanes; lane++) entry[lane] = data[offsets[lane] + i * kFunctions + j];
        block[i][j] = entry;
      }
    }
  }

  void condense_some(int64_t index, int64_t first, int used) {
    Block blocks[2];
    Lanes floor, unit;
    for (int array = kStiffness; array <= kMass; array++) {
      int64_t offsets[kLanes];
      for (int lane = 0; lane < kLanes; lane++) {
        const int64_t element = first + (lane < used ? lane : 0), owner = index + element / size_;
        offsets[lane] = job_.offset(array, members_[owner]) + element % size_ * kFunctions * kFunctions;
        const Entries entries(job_, kGiven, members_[owner]);
        floor[lane] = entries[0], unit[lane] = entries[1];
      }
      job_.is_single_precision() ? load<float>(array, offsets, blocks[array])
                                 : load<double>(array, offsets, blocks[array]);
    }
    for (int i = 0; i < kFunctions; i++)
      for (int j = 0; j <= i; j++) blocks[kStiffness][i][j] -= floor * blocks[kMass][i][j], blocks[kMass][i][j] *= unit;

    ElementOf<Lanes> condensed;
    condense(blocks[kStiffness], blocks[kMass], condensed);
    separate(condensed, used, elements_ + first);
  }

  bool scale_joints(const Given& ends, Element* elements) {
    scales_[0] = 0;
    for (int64_t e = 0; e < size_; e++) {
      const Element& element = elements[e];
      const double between = __builtin_fabs(element.stiffness[1]);
      scales_[e] += between + __builtin_fabs(element.stiffness[0]) + __builtin_fabs(element.mass[0]);
      scales_[e + 1] = between + __builtin_fabs(element.stiffness[2]) + __builtin_fabs(element.mass[2]);
    }
    if (job_.setting(kIsRing)) scales_[0] = scales_[size_] = scales_[0] + scales_[size_];
    for (int64_t joint = 0; joint <= size_; joint++) scales_[joint] = 1 / __builtin_sqrt(scales_[joint]);
    if (!job_.setting(kIsRing)) scales_[0] *= ends.left_is_free, scales_[size_] *= ends.right_is_free;

    double sum = 0;
    for (int64_t e = 0; e < size_; e++) {
      Element& element = elements[e];
      for (int pair = 0; pair < 3; pair++) {
        const double first = scales_[e + pair / 2], second = scales_[e + (pair + 1) / 2];
        sum += element.stiffness[pair] = element.stiffness[pair] * first * second;
        sum += element.mass[pair] = element.mass[pair] * first * second;
      }
      for (int hat = 0; hat < 2; hat++)
        for (int k = 0; k < kInner; k++) element.coupling[hat][k] *= scales_[e + hat];
    }
    return __builtin_fabs(sum) < kInfinity;
  }

  const Job& job_;
  const int64_t* const members_;
  const int64_t count_, size_, together_;
  Workspace memory_;
  Element* const elements_;
  double* const scales_;
};

// The lanes of a vector as columns of an array, whose rows are the joints and then each element's inner functions.
struct Columns {
  Entries entries;
  int64_t width, first;
  int used;

  void store(int64_t row, Lanes values) const {
    for (int lane = 0; lane < used; lane++) entries.set(row * width + first + lane, values[lane]);
  }
  Lanes load(int64_t row) const {
    Lanes values = all(0);
    for (int lane = 0; lane < used; lane++) values[lane] = entries[row * width + first + lane];
    return values;
  }
};

// Of `count` columns, those from `first` on. Imaginary parts come after all the real ones.
inline Columns columns_of(const Job& job, int array, int64_t member, int count, int part, int first) {
  const int used = count - first < kLanes ? count - first : kLanes;
  return {Entries(job, array, member), job.setting(kParts) * count, int64_t(part) * count + first, used};
}

inline void store_solution(const Chain& chain, const Lanes* vector, double factor, const Columns& columns) {
  for (int64_t e = 0; e < chain.size; e++, vector += Chain::kStride) {
    const Element& element = chain.elements[e];
    const Lanes left = chain.scales[e] * vector[0], right = chain.scales[e + 1] * vector[Chain::kStride];
    Lanes inner[kInner];
    for (int i = 0; i < kInner; i++) inner[i] = -element.relaxation[0][i] * left - element.relaxation[1][i] * right;
    for (int k = 0; k < kInner; k++) {
#pragma GCC unroll 15
      for (int i = 0; i < kInner; i++) inner[i] += element.modes[k][i] * vector[1 + k];
    }
    columns.store(e, factor * left);
    for (int i = 0; i < kInner; i++) columns.store(chain.size + 1 + e * kInner + i, factor * inner[i]);
  }
  columns.store(chain.size, chain.ring ? all(0) : factor * chain.scales[chain.size] * vector[0]);
}

// The transpose of `store_solution`.
inline void load_right_side(const Chain& chain, const Columns& columns, Lanes* vector) {
  vector[0] = all(0);
  for (int64_t e = 0; e < chain.size; e++, vector += Chain::kStride) {
    const Element& element = chain.elements[e];
    Lanes inner[kInner], left = columns.load(e), right = all(0);
    for (int i = 0; i < kInner; i++) {
      inner[i] = columns.load(chain.size + 1 + e * kInner + i);
      left -= element.relaxation[0][i] * inner[i], right -= element.relaxation[1][i] * inner[i];
    }
    for (int k = 0; k < kInner; k++) {
      vector[1 + k] = all(0);
      for (int i = 0; i < kInner; i++) vector[1 + k] += element.modes[k][i] * inner[i];
    }
    vector[0] += chain.scales[e] * left, vector[Chain::kStride] = chain.scales[e + 1] * right;
  }
  if (!chain.ring) vector[0] += chain.scales[chain.size] * columns.load(chain.size);
}

inline void fill_with_nan(const Job& job, int array, int64_t member) {
  const Entries entries(job, array, member);
  for (int64_t i = 0, size = job.own_size(array); i < size; i++) entries.set(i, kNaN);
}

inline Lanes energies_of(const Job& job, int64_t member, const Given& given, int first) {
  const int count = int(job.own_size(kEnergies));
  return (columns_of(job, kEnergies, member, count, 0, first).load(0) - given.floor) / given.unit;
}

inline void eigenpairs(const Job& job, const int64_t* members, int64_t members_count) {
  const int count = int(job.own_size(kEnergies)), parts = int(job.setting(kParts));
  Chains chains(job, members, members_count);
  States states(chains.size(), parts, count);
  Workspace memory(lanes_for<Search>(count) + lanes_for<double>(count));
  Search* searches = memory.take<Search>(lanes_for<Search>(count));
  double* levels = memory.take<double>(lanes_for<double>(count));
  for (int64_t index = 0; index < members_count; index++) {
    const int64_t member = members[index];
    const Chain chain = chains.next(index);
    const Given given = chains.given(index);
    if (!chain.size) {
      fill_with_nan(job, kEnergies, member), fill_with_nan(job, kColumns, member);
      continue;
    }
    find_levels(chain, job.setting(kFirstLevel), count, searches, levels);
    const Entries energies(job, kEnergies, member);
    for (int level = 0; level < count; level++) energies.set(level, given.floor + given.unit * levels[level]);
    states.find(chain, levels);
    for (int group = 0; group < states.groups(); group++) {
      for (int part = 0; part < parts; part++) {
        store_solution(chain, states.group(group) + part * chain.rows(), __builtin_sqrt(given.unit),
                       columns_of(job, kColumns, member, count, part, group * kLanes));
      }
    }
  }
}

inline void count_below(const Job& job, const int64_t* members, int64_t members_count) {
  const int count = int(job.own_size(kEnergies));
  Chains chains(job, members, members_count);
  for (int64_t index = 0; index < members_count; index++) {
    const Chain chain = chains.next(index);
    for (int first = 0; first < count; first += kLanes) {
      const Lanes energies = energies_of(job, members[index], chains.given(index), first);
      const Lanes counts = chain.size ? __builtin_convertvector(inertia_at(chain, energies).count, Lanes) : all(kNaN);
      columns_of(job, kColumns, members[index], count, 0, first).store(0, counts);
    }
  }
}

inline void solve_shifted(const Job& job, const int64_t* members, int64_t members_count) {
  const int count = int(job.own_size(kEnergies)), parts = int(job.setting(kParts));
  Chains chains(job, members, members_count);
  Resolvent resolvent(chains.size(), parts);
  const int64_t rows = Chain::kStride * chains.size() + 1;
  Workspace memory(parts * rows);
  Lanes* vector = memory.take(parts * rows);
  for (int64_t index = 0; index < members_count; index++) {
    const int64_t member = members[index];
    const Chain chain = chains.next(index);
    if (!chain.size) fill_with_nan(job, kSolution, member);
    for (int first = 0; chain.size && first < count; first += kLanes) {
      resolvent.factor(chain, energies_of(job, member, chains.given(index), first));
      for (int part = 0; part < parts; part++)
        load_right_side(chain, columns_of(job, kColumns, member, count, part, first), vector + part * rows);
      resolvent.solve(vector);
      for (int part = 0; part < parts; part++)
        store_solution(chain, vector + part * rows, 1, columns_of(job, kSolution, member, count, part, first));
    }
  }
}

}  // namespace lsfjax::LSFJAX_TARGET::chain
