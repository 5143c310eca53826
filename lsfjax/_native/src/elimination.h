// Gaussian elimination of A - E M along a chain of condensed elements, with one energy in each lane.
//
// By Sylvester's law, the negative pivots count the levels below E (Wittrick and Williams, 1971). The same pivots
// solve a linear system. Two things keep every pivot away from zero, at any E. Each element's mode that is nearest
// to resonance stays an unknown of its own. And one finished unknown is always held back, so that the pivot can be
// chosen within a block of two, as Bunch and Parlett (1971) choose it.
#pragma once

#include "condensation.h"

namespace lsfjax::LSFJAX_TARGET::chain {

// Joints are scaled so that their entries are about one. The scale of a joint whose value is fixed is zero.
struct Chain {
  int64_t size;
  const Element* elements;
  const double* scales;  // one a joint
  bool ring;             // the last joint is then the first one times the phase
  double cosine, sine;

  // A vector holds each element's left joint and its modes, and at last the right end.
  static constexpr int kStride = 1 + kInner;
  int64_t rows() const { return kStride * size + 1; }
};

// The number of levels below an energy, and the determinant there, which is `mantissa` times two to the `exponent`.
struct Inertia {
  Mask count = {}, exponent = {};
  Lanes mantissa = all(1);

  void multiply(Lanes factor) {
    mantissa *= factor;
    exponent += Mask(Bits(abs(mantissa)) >> 52) - 1023;
    mantissa *= normalizer(abs(mantissa));
  }
};

// The unknowns that are in play. On a ring, the first joint waits in kBorder until the chain comes round.
enum Slot { kHeld, kJoint, kMode, kNext, kBorder, kSlots };
using Front = Lanes[kSlots][kSlots];  // its upper triangle
using FrontVector = Lanes[kSlots];

inline void exchange_where(Mask mask, Lanes& a, Lanes& b) {
  const Lanes old_a = a;
  a = mask ? b : a, b = mask ? old_a : b;
}

// Eliminates the unknown in `kSlot` or the one that is held, or their sum. The other is held from then on.
template <int kSlot>
struct Pivot {
  Mask exchanged;
  Lanes added, inverse;
  FrontVector multipliers;

  void eliminate(Front& F, Inertia& inertia) {
    Lanes held = F[kHeld][kHeld], own = F[kSlot][kSlot];
    const Lanes between = F[kHeld][kSlot];
    exchanged = abs(held) > abs(own);
    exchange_where(exchanged, held, own);
    added = abs(between) > abs(own) ? ((between < 0) ^ (own < 0) ? all(-1) : all(1)) : all(0);
    const Lanes coupling = between + added * held, pivot = away_from_zero(own + added * (between + coupling));
    inverse = 1 / pivot;
    inertia.count -= pivot < 0;
    inertia.multiply(pivot);

    multipliers[kHeld] = coupling * inverse;
    F[kHeld][kHeld] = held - multipliers[kHeld] * coupling;
#pragma GCC unroll 4
    for (int later = kSlot + 1; later < kSlots; later++) {
      exchange_where(exchanged, F[kHeld][later], F[kSlot][later]);
      const Lanes entry = F[kSlot][later] + added * F[kHeld][later];
      multipliers[later] = entry * inverse;
      F[kHeld][later] -= multipliers[kHeld] * entry;
#pragma GCC unroll 4
      for (int other = kSlot + 1; other <= later; other++) F[other][later] -= multipliers[other] * entry;
    }
  }

  // Takes a right side through this step, and returns what `backward` needs of it.
  Lanes forward(FrontVector& right) const {
    exchange_where(exchanged, right[kHeld], right[kSlot]);
    const Lanes own = right[kSlot] + added * right[kHeld];
    right[kHeld] -= multipliers[kHeld] * own;
    for (int later = kSlot + 1; later < kSlots; later++) right[later] -= multipliers[later] * own;
    return own * inverse;
  }

  void backward(Lanes from_forward, FrontVector& x) const {
    x[kSlot] = from_forward - multipliers[kHeld] * x[kHeld];
    for (int later = kSlot + 1; later < kSlots; later++) x[kSlot] -= multipliers[later] * x[later];
    x[kHeld] += added * x[kSlot];
    exchange_where(exchanged, x[kHeld], x[kSlot]);
  }
};

// The elimination of one element.
struct Link {
  Lanes z;
  Mask nearest;            // the mode that stays an unknown
  Lanes response[kInner];  // of each other mode: one over its diagonal entry
  Pivot<kJoint> joint;
  Pivot<kMode> mode;

  // Adds the element to the front, with all modes but the nearest condensed onto its joints. `highest` is the
  // largest of the energies.
  void assemble(const Element& element, Lanes energy, double highest, Front& F, Inertia& inertia) {
    z = energy + element.depth;
    int low_modes = 3;  // the others lie too high to resonate
    while (low_modes < kInner && (highest + element.depth) * element.compliance[low_modes] > 0.5) low_modes += 3;
    Lanes least = all(kInfinity), to_mode[2] = {};
    nearest = Mask{};
    for (int k = 0; k < low_modes; k++) {
      const Lanes diagonal = 1 - z * element.compliance[k];
      const Mask nearer = abs(diagonal) < abs(least);
      least = nearer ? diagonal : least, nearest = nearer ? Mask{} + k : nearest;
      for (int hat = 0; hat < 2; hat++) to_mode[hat] = nearer ? all(element.coupling[hat][k]) : to_mode[hat];
    }
    Lanes condensed[3] = {};
    for (int first = 0; first < low_modes; first += 3)
      inertia.multiply(condense<true>(element, first, condensed, inertia));
    Lanes product = all(1);
    for (int first = low_modes; first < kInner; first += 3)
      product *= condense<false>(element, first, condensed, inertia);
    inertia.multiply(product);

    const auto hats = [&](int pair) {
      return element.stiffness[pair] - z * (element.mass[pair] + z * condensed[pair]);
    };
    F[kJoint][kJoint] += hats(0), F[kJoint][kNext] = hats(1), F[kNext][kNext] = hats(2);
    F[kJoint][kMode] = -z * to_mode[0], F[kMode][kNext] = -z * to_mode[1], F[kMode][kMode] = least;
    F[kHeld][kMode] = F[kHeld][kNext] = F[kMode][kBorder] = F[kNext][kBorder] = all(0);
  }

  // Three modes share a division. Returns the product of their pivots.
  template <bool kMayResonate>
  Lanes condense(const Element& element, int first, Lanes* condensed, Inertia& inertia) {
    Lanes pivots[3];
#pragma GCC unroll 3
    for (int k = 0; k < 3; k++) {
      pivots[k] = 1 - z * element.compliance[first + k];
      if (kMayResonate) pivots[k] = nearest == first + k ? all(1) : away_from_zero(pivots[k]);
      if (kMayResonate) inertia.count += sign_changes(pivots[k], all(1));
    }
    const Lanes product = pivots[0] * pivots[1] * pivots[2], inverse = 1 / product;
#pragma GCC unroll 3
    for (int k = 0; k < 3; k++) {
      Lanes gain = inverse * (pivots[(k + 1) % 3] * pivots[(k + 2) % 3]);
      if (kMayResonate) gain = nearest == first + k ? all(0) : gain;
      const double left = element.coupling[0][first + k], right = element.coupling[1][first + k];
      const Lanes from_left = gain * left;
      condensed[0] += from_left * left, condensed[1] += from_left * right, condensed[2] += gain * right * right;
      response[first + k] = gain;
    }
    return product;
  }
};

// The last two unknowns. A ring's joint is turned in the complex plane, so that their block is real.
struct Closure {
  Lanes cosine, sine;
  Pivot<kJoint> joint;
  Lanes inverse;

  void eliminate(const Chain& chain, Front& F, Inertia& inertia) {
    cosine = all(1), sine = all(0);
    if (chain.ring) {
      const Lanes real = F[kHeld][kBorder] + chain.cosine * F[kHeld][kJoint], imag = chain.sine * F[kHeld][kJoint];
      const Lanes size = F[kHeld][kJoint] = sqrt(real * real + imag * imag);
      const Mask has_phase = size > kEps * kEps;
      cosine = has_phase ? real / size : cosine, sine = has_phase ? imag / size : sine;
      F[kJoint][kJoint] += F[kBorder][kBorder] + 2 * chain.cosine * F[kJoint][kBorder];
    } else if (chain.scales[chain.size] == 0) {
      F[kJoint][kJoint] = all(1);
    }
    for (int later = kMode; later < kSlots; later++) F[kHeld][later] = F[kJoint][later] = all(0);
    joint.eliminate(F, inertia);
    const Lanes pivot = away_from_zero(F[kHeld][kHeld]);
    inverse = 1 / pivot;
    inertia.count -= pivot < 0;
    inertia.multiply(pivot);
  }
};

// `links` has room for every element, or is null if only the inertia is wanted.
inline Inertia eliminate(const Chain& chain, Lanes energy, Link* links, Closure& closure) {
  Inertia inertia;
  Front F = {};
  F[kHeld][kHeld] = all(1), F[kJoint][kJoint] = all(chain.scales[0] == 0);
  double highest = -kInfinity;
  for (int lane = 0; lane < kLanes; lane++) highest = max(energy[lane], highest);
  for (int64_t e = 0; e < chain.size; e++) {
    Link link;
    link.assemble(chain.elements[e], energy, highest, F, inertia);
    if (chain.ring && e == 0) {
      F[kBorder][kBorder] = F[kJoint][kJoint], F[kMode][kBorder] = F[kJoint][kMode];
      F[kNext][kBorder] = F[kJoint][kNext];
      F[kJoint][kJoint] = all(1), F[kJoint][kMode] = F[kJoint][kNext] = all(0);
    }
    link.joint.eliminate(F, inertia);
    link.mode.eliminate(F, inertia);
    F[kHeld][kJoint] = F[kHeld][kNext], F[kJoint][kJoint] = F[kNext][kNext], F[kJoint][kBorder] = F[kNext][kBorder];
    if (links) links[e] = link;
  }
  closure.eliminate(chain, F, inertia);
  return inertia;
}

inline Inertia inertia_at(const Chain& chain, Lanes energy) {
  Closure unused;
  return eliminate(chain, energy, nullptr, unused);
}

// A - E M in factored form. A complex vector is its real part followed by its imaginary part.
class Resolvent {
 public:
  Resolvent(int64_t size, int parts)
      : parts_(parts),
        memory_(size * (sizeof(Link) / sizeof(Lanes) + 2 * parts)),
        links_(memory_.take<Link>(size * (sizeof(Link) / sizeof(Lanes)))),
        halfway_(memory_.take(2 * parts * size)) {}

  void factor(const Chain& chain, Lanes energy) { chain_ = chain, eliminate(chain, energy, links_, closure_); }

  // Turns a right side into the solution.
  void solve(Lanes* vector) {
    FrontVector ends[2] = {};
    for (int part = 0; part < parts_; part++) forward(vector + part * chain_.rows(), halfway(part), ends[part]);
    close(ends[0], ends[1]);
    for (int part = 0; part < parts_; part++) backward(vector + part * chain_.rows(), halfway(part), ends[part]);
  }

 private:
  Lanes* halfway(int part) const { return halfway_ + 2 * part * chain_.size; }

  static void turn(Lanes& real, Lanes& imag, Lanes cosine, Lanes sine) {
    const Lanes old_real = real;
    real = cosine * real - sine * imag, imag = sine * old_real + cosine * imag;
  }

  void forward(const Lanes* vector, Lanes* halfway, FrontVector& right) const {
    for (int64_t e = 0; e < chain_.size; e++, vector += Chain::kStride) {
      const Link& link = links_[e];
      const Element& element = chain_.elements[e];
      Lanes pushed[2] = {};
      for (int k = 0; k < kInner; k++) {
        const Lanes amplitude = link.response[k] * vector[1 + k];
        pushed[0] += element.coupling[0][k] * amplitude, pushed[1] += element.coupling[1][k] * amplitude;
        right[kMode] = link.nearest == k ? vector[1 + k] : right[kMode];
      }
      right[kJoint] += vector[0] + link.z * pushed[0], right[kNext] = link.z * pushed[1];
      if (chain_.ring && e == 0) right[kBorder] = right[kJoint], right[kJoint] = all(0);
      halfway[2 * e] = link.joint.forward(right), halfway[2 * e + 1] = link.mode.forward(right);
      right[kJoint] = right[kNext];
    }
    right[kJoint] += vector[0];
  }

  void close(FrontVector& real, FrontVector& imag) const {
    if (chain_.ring) {
      turn(real[kJoint], imag[kJoint], all(chain_.cosine), all(-chain_.sine));
      real[kJoint] += real[kBorder], imag[kJoint] += imag[kBorder];
      turn(real[kJoint], imag[kJoint], closure_.cosine, closure_.sine);
    }
    solve_last_two(real), solve_last_two(imag);
    if (chain_.ring) {
      turn(real[kJoint], imag[kJoint], closure_.cosine, -closure_.sine);
      real[kBorder] = real[kJoint], imag[kBorder] = imag[kJoint];
      turn(real[kJoint], imag[kJoint], all(chain_.cosine), all(chain_.sine));
    }
  }

  void solve_last_two(FrontVector& x) const {
    const Lanes halfway = closure_.joint.forward(x);
    x[kHeld] *= closure_.inverse;
    closure_.joint.backward(halfway, x);
  }

  void backward(Lanes* vector, const Lanes* halfway, FrontVector& x) const {
    vector += Chain::kStride * chain_.size;
    vector[0] = x[kJoint];
    for (int64_t e = chain_.size - 1; e >= 0; e--) {
      const Link& link = links_[e];
      const Element& element = chain_.elements[e];
      x[kNext] = x[kJoint];
      link.mode.backward(halfway[2 * e + 1], x);
      link.joint.backward(halfway[2 * e], x);
      vector -= Chain::kStride;
      vector[0] = chain_.ring && e == 0 ? x[kBorder] : x[kJoint];
      const Lanes left = link.z * vector[0], right = link.z * x[kNext];
      for (int k = 0; k < kInner; k++) {
        const Lanes force = vector[1 + k] + element.coupling[0][k] * left + element.coupling[1][k] * right;
        vector[1 + k] = link.nearest == k ? x[kMode] : link.response[k] * force;
      }
    }
  }

  const int parts_;
  Workspace memory_;
  Link* const links_;
  Lanes* const halfway_;
  Chain chain_ = {};
  Closure closure_ = {};
};

}  // namespace lsfjax::LSFJAX_TARGET::chain
