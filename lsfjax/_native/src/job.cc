#include "job.h"

#include <algorithm>

namespace lsfjax {

Job::Job(const Array* arrays, int count, int first_result, bool single, const int64_t* settings)
    : arrays_(arrays),
      batch_rank_(int(arrays[first_result].rank) - 1),
      batch_shape_(arrays[first_result].shape),
      single_(single),
      settings_(settings) {
  for (int axis = 0; axis < batch_rank_; axis++) members_ *= batch_shape_[axis];
  for (int array = 0; array < count; array++) {
    int64_t members = 1;
    own_sizes_[array] = 1;
    for (int axis = 0; axis < arrays[array].rank; axis++)
      (axis < batch_rank_ ? members : own_sizes_[array]) *= arrays[array].shape[axis];
    shared_[array] = members == 1, whole_[array] = members == members_;
  }
}

int64_t Job::members() const { return members_; }
int64_t Job::setting(int index) const { return settings_[index]; }
int64_t Job::own_size(int array) const { return own_sizes_[array]; }
bool Job::is_shared(int array) const { return shared_[array]; }
bool Job::is_single_precision() const { return single_; }
void* Job::data(int array) const { return arrays_[array].data; }

int64_t Job::length(int array, int axis_from_end) const {
  return arrays_[array].shape[arrays_[array].rank - 1 - axis_from_end];
}

int64_t Job::offset(int array, int64_t member) const {
  if (shared_[array]) return 0;
  if (whole_[array]) return member * own_sizes_[array];
  int64_t offset = 0, stride = own_sizes_[array];
  for (int axis = batch_rank_ - 1; axis >= 0; axis--) {
    const int64_t length = arrays_[array].shape[axis];
    if (length > 1) offset += member % batch_shape_[axis] * stride;
    member /= batch_shape_[axis], stride *= length;
  }
  return offset;
}

const double* Job::read(int array, int64_t member, double* buffer) const {
  if (!single_) return static_cast<const double*>(data(array)) + offset(array, member);
  std::copy_n(static_cast<const float*>(data(array)) + offset(array, member), own_sizes_[array], buffer);
  return buffer;
}

double Job::scalar(int array, int64_t member) const {
  double buffer;
  return *read(array, member, &buffer);
}

void Job::write(int array, int64_t member, const double* values) const {
  const int64_t start = offset(array, member);
  if (single_) {
    std::copy_n(values, own_sizes_[array], static_cast<float*>(arrays_[array].data) + start);
  } else {
    std::copy_n(values, own_sizes_[array], static_cast<double*>(arrays_[array].data) + start);
  }
}

}  // namespace lsfjax
