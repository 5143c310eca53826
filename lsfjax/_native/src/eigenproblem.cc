#include "eigenproblem.h"

#include <algorithm>
#include <cmath>
#include <condition_variable>
#include <limits>
#include <mutex>
#include <vector>

namespace lsfjax {
namespace {

void (*dsyevx)(const char* job, const char* range, const char* triangle, int* n, double* a, int* lda, double* low,
               double* high, int* first, int* last, double* tolerance, int* found, double* values, double* vectors,
               int* ldz, double* work, int* lwork, int* iwork, int* failures, int* info);
void (*dsyevd)(const char* job, const char* triangle, int* n, double* a, int* lda, double* values, double* work,
               int* lwork, int* iwork, int* liwork, int* info);

constexpr int kBlockColumns = 72;  // of workspace, which lets LAPACK reduce in blocks

// OpenBLAS aborts the process if more than 64 threads are inside it at once. Half of that is left to other callers.
constexpr int kMostCallers = 32;

// A thread holds one of these while it calls LAPACK.
class Turn {
 public:
  Turn() {
    std::unique_lock<std::mutex> lock(mutex_);
    freed_.wait(lock, [] { return callers_ < kMostCallers; });
    callers_++;
  }
  ~Turn() {
    const std::lock_guard<std::mutex> lock(mutex_);
    callers_--;
    freed_.notify_one();
  }
  Turn(const Turn&) = delete;
  Turn& operator=(const Turn&) = delete;

 private:
  static inline std::mutex mutex_;
  static inline std::condition_variable freed_;
  static inline int callers_ = 0;
};

// Each of these returns whether it succeeded, and leaves one vector after another in `vectors`.
bool lowest(int n, int count, std::vector<double> matrix, double* values, std::vector<double>& vectors) {
  int first = 1, found = 0, info = 0, lwork = kBlockColumns * n;
  double unused = 0;
  std::vector<double> work(lwork);
  std::vector<int> iwork(5 * n), failures(n);
  vectors.resize(size_t(n) * count);
  dsyevx("V", "I", "L", &n, matrix.data(), &n, &unused, &unused, &first, &count, &unused, &found, values,
         vectors.data(), &n, work.data(), &lwork, iwork.data(), failures.data(), &info);
  return info == 0 && found == count;
}

bool every(int n, const std::vector<double>& matrix, double* values, std::vector<double>& vectors) {
  int info = 0, lwork = 1 + kBlockColumns * n + 2 * n * n, liwork = 3 + 5 * n;
  std::vector<double> work(lwork);
  std::vector<int> iwork(liwork);
  vectors = matrix;
  dsyevd("V", "L", &n, vectors.data(), &n, values, work.data(), &lwork, iwork.data(), &liwork, &info);
  return info == 0;
}

// Divides by a power of two, and returns its exponent. At extreme scales dsyevx loses digits of its vectors.
int scale_to_one(std::vector<double>& matrix) {
  double largest = 0;
  for (const double entry : matrix) largest = std::max(largest, std::abs(entry));
  const int exponent = std::isnormal(largest) ? std::ilogb(largest) : 0;
  const double scale = std::ldexp(1.0, -exponent);
  for (double& entry : matrix) entry *= scale;
  return exponent;
}

void solve(const Job& job, int64_t member) {
  const Turn turn;
  const int size = int(job.length(kDiagonal, 0)), count = int(job.length(kValues, 0)), n = rows_in_use(job, member);
  std::vector<double> buffer(job.is_single_precision() ? size_t(size) * size : 0), matrix(size_t(n) * n);
  const double* given = job.read(kMatrix, member, buffer.data());
  for (int i = 0; i < n; i++)
    for (int j = 0; j <= i; j++) matrix[size_t(j) * n + i] = given[size_t(i) * size + j];
  const double* diagonal = job.read(kDiagonal, member, buffer.data());
  for (int i = 0; i < n; i++) matrix[size_t(i) * n + i] += diagonal[i];

  const int exponent = scale_to_one(matrix);
  std::vector<double> values(n), vectors;
  const bool finite = std::all_of(matrix.begin(), matrix.end(), [](double entry) { return std::isfinite(entry); });
  const bool solved = finite && ((2 * count <= n && lowest(n, count, matrix, values.data(), vectors)) ||
                                 every(n, matrix, values.data(), vectors));
  constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
  for (double& value : values) value = solved ? std::ldexp(value, exponent) : kNaN;
  job.write(kValues, member, values.data());
  if (!job.setting(kWithVectors)) return;
  std::vector<double> columns(size_t(size) * count, solved ? 0 : kNaN);
  for (int level = 0; solved && level < count; level++)
    for (int i = 0; i < n; i++) columns[size_t(i) * count + level] = vectors[size_t(level) * n + i];
  job.write(kVectors, member, columns.data());
}

}  // namespace

int rows_in_use(const Job& job, int64_t member) {
  const double size = job.scalar(kSize, member), least = double(job.length(kValues, 0));
  const double most = double(job.length(kDiagonal, 0));
  return int(size < most ? std::max(size, least) : most);
}

void eigenpairs_by_lapack(const Job& job, const int64_t* members, int64_t count) {
  for (int64_t index = 0; index < count; index++) solve(job, members[index]);
}

void use_lapack(void* some, void* all) {
  dsyevx = reinterpret_cast<decltype(dsyevx)>(some);
  dsyevd = reinterpret_cast<decltype(dsyevd)>(all);
}

}  // namespace lsfjax
