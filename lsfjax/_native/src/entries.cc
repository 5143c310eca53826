// The library's two doors: plain C functions for ordinary calls, and a handler for code that XLA has compiled.
#include <system_error>
#include <thread>
#include <vector>

#include "eigenproblem.h"
#include "run.h"
#include "xla/ffi/api/ffi.h"

#define LSFJAX_EXPORT extern "C" __attribute__((visibility("default")))

namespace {

namespace ffi = xla::ffi;

lsfjax::Array array_of(const ffi::AnyBuffer& buffer) {
  return {buffer.untyped_data(), int64_t(buffer.dimensions().size()), buffer.dimensions().begin()};
}

ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results, int64_t kernel,
                  int64_t instruction_set, ffi::Span<const int64_t> settings) {
  std::vector<lsfjax::Array> arrays;
  for (size_t i = 0; i < arguments.size(); i++) arrays.push_back(array_of(*arguments.get<ffi::AnyBuffer>(i)));
  for (size_t i = 0; i < results.size(); i++) arrays.push_back(array_of(**results.get<ffi::AnyBuffer>(i)));
  const bool single = arguments.get<ffi::AnyBuffer>(0)->element_type() == ffi::DataType::F32;
  const lsfjax::Call call{kernel, instruction_set, arrays.data(), int(arguments.size()), int(results.size()),
                          single, settings.begin()};
  const std::string error =
      lsfjax::run(call, pool.num_threads(), [&pool](std::function<void()> work) { pool.Schedule(std::move(work)); });
  return error.empty() ? ffi::Error::Success() : ffi::Error::Internal(error);
}

XLA_FFI_DEFINE_HANDLER(kHandler, handle,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::ThreadPool>()
                           .RemainingArgs()
                           .RemainingRets()
                           .Attr<int64_t>("kernel")
                           .Attr<int64_t>("instruction_set")
                           .Attr<ffi::Span<const int64_t>>("settings"));

}  // namespace

LSFJAX_EXPORT XLA_FFI_Error* lsfjax_handler(XLA_FFI_CallFrame* frame) { return kHandler(frame); }
LSFJAX_EXPORT int lsfjax_ffi_version() { return 1000 * XLA_FFI_API_MAJOR + XLA_FFI_API_MINOR; }
LSFJAX_EXPORT const char* lsfjax_sources_digest() { return LSFJAX_SOURCES_DIGEST; }
LSFJAX_EXPORT int lsfjax_best_instruction_set() { return lsfjax::best_instruction_set(); }
LSFJAX_EXPORT void lsfjax_use_lapack(void* dsyevx, void* dsyevd) { lsfjax::use_lapack(dsyevx, dsyevd); }

// The arrays hold doubles. Returns 0 on success.
LSFJAX_EXPORT int lsfjax_run(int kernel, int instruction_set, const lsfjax::Array* arrays, int arguments, int results,
                             const int64_t* settings, int threads) {
  std::vector<std::thread> helpers;
  const auto start = [&helpers](std::function<void()> work) {
    try {
      helpers.emplace_back(std::move(work));
    } catch (const std::system_error&) {  // the caller then does that share itself
    }
  };
  const std::string error =
      lsfjax::run({kernel, instruction_set, arrays, arguments, results, false, settings}, threads, start);
  for (std::thread& helper : helpers) helper.join();
  return !error.empty();
}
