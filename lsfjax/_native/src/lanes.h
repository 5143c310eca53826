// One double from each of several matrices, side by side in a vector register.
//
// The build compiles kernels.cc once for each instruction set, and names it in LSFJAX_TARGET. The vectors are GCC's
// and Clang's generic ones, so the same source serves x86-64 and ARM.
#pragma once

#include <cstdint>
#include <limits>

namespace lsfjax::LSFJAX_TARGET {

#if defined(__AVX512F__)
constexpr int kLanes = 8, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kLanes = 4, kRegisters = 16;
#else
constexpr int kLanes = 2, kRegisters = 16;
#endif

typedef double Lanes __attribute__((vector_size(8 * kLanes)));
typedef int64_t Mask __attribute__((vector_size(8 * kLanes)));  // also a count in each lane
typedef uint64_t Bits __attribute__((vector_size(8 * kLanes)));

constexpr double kEps = std::numeric_limits<double>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

inline Lanes all(double x) { return x - Lanes{}; }
inline Lanes abs(Lanes x) { return Lanes(Bits(x) << 1 >> 1); }
inline Lanes min(Lanes a, Lanes b) { return a < b ? a : b; }
inline Lanes max(Lanes a, Lanes b) { return a > b ? a : b; }
inline double min(double a, double b) { return a < b ? a : b; }
inline double max(double a, double b) { return a > b ? a : b; }

inline Lanes sqrt(Lanes x) {
  for (int lane = 0; lane < kLanes; lane++) x[lane] = __builtin_sqrt(x[lane]);
  return x;
}

inline Lanes load(const double* entries) {
  Lanes result;
  __builtin_memcpy(&result, entries, sizeof(Lanes));
  return result;
}

inline void store(Lanes values, double* entries) { __builtin_memcpy(entries, &values, sizeof(Lanes)); }

inline bool any(Mask mask) {
  int64_t found = 0;
  for (int lane = 0; lane < kLanes; lane++) found |= mask[lane];
  return found != 0;
}

// 1 where the signs of a and b differ, and 0 elsewhere.
inline Mask sign_changes(Lanes a, Lanes b) { return Mask((Bits(a) ^ Bits(b)) >> 63); }

// The power of two that takes a positive, finite x into [1, 2), or as near to that as a normal double can.
inline Lanes normalizer(Lanes x) {
  const Bits exponent = Bits(min(x, all(0x1p1022))) >> 52;
  return Lanes((2046 - exponent) << 52);
}

// For a pivot of a matrix whose entries are about one.
inline Lanes away_from_zero(Lanes pivot) { return abs(pivot) < kEps / 4 ? all(kEps / 4) : pivot; }

inline Lanes dot(const Lanes* a, const Lanes* b, int size) {
  Lanes sums[4] = {};
  int i = 0;
  for (; i + 4 <= size; i += 4)
    for (int k = 0; k < 4; k++) sums[k] += a[i + k] * b[i + k];
  for (; i < size; i++) sums[0] += a[i] * b[i];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// Memory for the lifetime of one task, handed out in pieces.
class Workspace {
 public:
  explicit Workspace(int64_t count) : start_(new Lanes[count]), next_(start_) {}
  ~Workspace() { delete[] start_; }
  Workspace(const Workspace&) = delete;
  Workspace& operator=(const Workspace&) = delete;

  template <typename T = Lanes>
  T* take(int64_t count) {
    next_ += count;
    return reinterpret_cast<T*>(next_ - count);
  }

 private:
  Lanes *start_, *next_;
};

}  // namespace lsfjax::LSFJAX_TARGET
