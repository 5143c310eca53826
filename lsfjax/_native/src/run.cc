#include "run.h"

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <numeric>
#include <vector>

#include "eigenproblem.h"

namespace lsfjax {
namespace {

constexpr int64_t kMembersATask = 64;  // a multiple of the lanes, and a few hundred microseconds of work
constexpr int64_t kLargeMatrix = 64;   // rows, from which a single set of lanes is that much work
constexpr int64_t kLongChain = 64;     // elements, from which a single member is
constexpr int64_t kWidestLanes = 8;

const Kernels& kernels_for([[maybe_unused]] int64_t instruction_set) {
#if defined(__x86_64__)
  const int64_t usable = std::min<int64_t>(instruction_set, best_instruction_set());
  if (usable == kAvx512) return avx512::kKernels;
  if (usable == kAvx2) return avx2::kKernels;
#endif
  return baseline::kKernels;
}

// Every thread, the caller's too, takes tasks until none is left. The caller then waits only for tasks that have
// begun, so a pool whose threads are all busy cannot make it hang. A helper that starts late finds nothing to do.
class SharedWork {
 public:
  SharedWork(const Job& job, Task task, std::vector<int64_t> members, int64_t members_a_task)
      : job_(job),
        task_(task),
        members_(std::move(members)),
        members_a_task_(members_a_task),
        tasks_((int64_t(members_.size()) + members_a_task - 1) / members_a_task) {}

  int64_t tasks() const { return tasks_; }

  void work() {
    for (int64_t index; (index = next_++) < tasks_;) {
      const int64_t first = index * members_a_task_;
      bool out_of_memory = false;
      try {
        task_(job_, members_.data() + first, std::min(members_a_task_, int64_t(members_.size()) - first));
      } catch (const std::bad_alloc&) {
        out_of_memory = true;
      }
      const std::lock_guard<std::mutex> lock(mutex_);
      out_of_memory_ |= out_of_memory;
      if (++finished_ == tasks_) all_finished_.notify_all();
    }
  }

  bool wait_for_success() {
    std::unique_lock<std::mutex> lock(mutex_);
    all_finished_.wait(lock, [this] { return finished_ == tasks_; });
    return !out_of_memory_;
  }

 private:
  const Job job_;
  const Task task_;
  const std::vector<int64_t> members_;
  const int64_t members_a_task_, tasks_;
  std::atomic<int64_t> next_ = 0;
  std::mutex mutex_;
  std::condition_variable all_finished_;
  int64_t finished_ = 0;
  bool out_of_memory_ = false;
};

bool is_for_chains(int64_t kernel) { return kernel == kChainPairs || kernel == kChainCount || kernel == kChainSolve; }

int64_t members_a_task(const Job& job, int64_t kernel) {
  if (kernel == kEigenpairs && job.length(kDiagonal, 0) > kLargeMatrix) return kWidestLanes;
  if (is_for_chains(kernel)) return job.length(0, 2) < kLongChain ? kWidestLanes : 1;
  return kMembersATask;
}

std::shared_ptr<SharedWork> plan(const Call& call) {
  const Job job(call.arrays, call.arguments + call.results, call.arguments, call.single_precision, call.settings);
  // A few members leave wide lanes empty, and narrow ones then move less memory. A chain fills them by itself.
  const int64_t widest = job.members() <= kWidestLanes / 2 && !is_for_chains(call.kernel) ? kAvx2 : kAvx512;
  const Task task = kernels_for(std::min(call.instruction_set, widest)).tasks[call.kernel];
  std::vector<int64_t> members(job.members());
  std::iota(members.begin(), members.end(), 0);
  if (call.kernel == kEigenpairs && !job.is_shared(kSize)) {
    std::stable_sort(members.begin(), members.end(),
                     [&job](int64_t a, int64_t b) { return rows_in_use(job, a) < rows_in_use(job, b); });
  }
  return std::make_shared<SharedWork>(job, task, std::move(members), members_a_task(job, call.kernel));
}

}  // namespace

InstructionSet best_instruction_set() {
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl"))
    return kAvx512;
  if (avx2) return kAvx2;
#endif
  return kBaseline;
}

std::string run(const Call& call, int64_t threads, const Schedule& schedule) {
  if (call.arguments + call.results > kMostArrays) return "A kernel of lsfjax got too many arrays.";
  try {
    const std::shared_ptr<SharedWork> shared = plan(call);
    for (int64_t helper = 1; helper < std::min(threads, shared->tasks()); helper++)
      schedule([shared] { shared->work(); });
    shared->work();
    if (shared->wait_for_success()) return "";
  } catch (const std::bad_alloc&) {
  }
  return "A kernel of lsfjax ran out of memory.";
}

}  // namespace lsfjax
