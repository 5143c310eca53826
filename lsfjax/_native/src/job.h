// One call of a kernel: arrays that share leading batch axes, along any of which an argument may have length one.
#pragma once

#include <cstdint>

namespace lsfjax {

constexpr int kMostArrays = 12;

// The same layout is declared in calls.py.
struct Array {
  void* data;
  int64_t rank;
  const int64_t* shape;
};

// Its methods are compiled once, for any processor, so none is inline.
class Job {
 public:
  // `arrays` are the arguments and then the results. The first result has one axis beyond the batch's.
  Job(const Array* arrays, int count, int first_result, bool single, const int64_t* settings);

  int64_t members() const;
  int64_t setting(int index) const;
  int64_t length(int array, int axis_from_end) const;
  int64_t own_size(int array) const;
  bool is_shared(int array) const;
  bool is_single_precision() const;

  // Where a member's part of an array starts, in entries.
  int64_t offset(int array, int64_t member) const;
  void* data(int array) const;

  // Kernels compute in double precision, whatever the arrays hold. `read` uses `buffer` only if it must convert.
  const double* read(int array, int64_t member, double* buffer) const;
  double scalar(int array, int64_t member) const;
  void write(int array, int64_t member, const double* values) const;

 private:
  const Array* arrays_;
  int batch_rank_;
  const int64_t* batch_shape_;
  bool single_;
  const int64_t* settings_;
  int64_t members_ = 1, own_sizes_[kMostArrays] = {};
  bool shared_[kMostArrays] = {}, whole_[kMostArrays] = {};
};

// A kernel works on the members that are listed. It is called from several threads.
using Task = void (*)(const Job& job, const int64_t* members, int64_t count);

// The same numbers are in calls.py.
enum Kernel {
  kEigenpairs,
  kLocate,
  kZoom,
  kBalance,
  kSpacingErrors,
  kChainPairs,
  kChainCount,
  kChainSolve,
  kShares,
  kDepartures,
  kOutside,
  kKernelCount
};

struct Kernels {
  Task tasks[kKernelCount];
};

namespace baseline {
extern const Kernels kKernels;
}
namespace avx2 {
extern const Kernels kKernels;
}
namespace avx512 {
extern const Kernels kKernels;
}

}  // namespace lsfjax
