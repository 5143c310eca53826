// Runs a kernel over a batch, on as many threads as the work is worth.
#pragma once

#include <functional>
#include <string>

#include "job.h"

namespace lsfjax {

// The same numbers are in library.py.
enum InstructionSet { kBaseline, kAvx2, kAvx512 };

InstructionSet best_instruction_set();

struct Call {
  int64_t kernel, instruction_set;
  const Array* arrays;
  int arguments, results;
  bool single_precision;
  const int64_t* settings;
};

// Starts a function on another thread, some time.
using Schedule = std::function<void(std::function<void()>)>;

// Returns an error message, which is empty on success.
std::string run(const Call& call, int64_t threads, const Schedule& schedule);

}  // namespace lsfjax
