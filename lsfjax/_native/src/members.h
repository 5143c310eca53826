// Moves the arrays of a few members between memory and the lanes.
#pragma once

#include "job.h"
#include "lanes.h"

namespace lsfjax::LSFJAX_TARGET {

// Lanes that are not in use repeat the first member.
class Members {
 public:
  Members(const Job& job, const int64_t* members, int64_t left)
      : job_(job), members_(members), used_(left < kLanes ? int(left) : kLanes) {}

  void load(int array, Lanes* values) const {
    job_.is_single_precision() ? load_as<float>(array, values) : load_as<double>(array, values);
  }

  void store(int array, const Lanes* values) const {
    job_.is_single_precision() ? store_as<float>(array, values) : store_as<double>(array, values);
  }

  // For an array whose entries are the fields of a struct.
  template <typename Record>
  Record record(int array) const {
    Lanes fields[sizeof(Record) / sizeof(Lanes)];
    load(array, fields);
    Record result;
    __builtin_memcpy(&result, fields, sizeof(Record));
    return result;
  }

  template <typename Record>
  void store_record(int array, const Record& record) const {
    Lanes fields[sizeof(Record) / sizeof(Lanes)];
    __builtin_memcpy(fields, &record, sizeof(Record));
    store(array, fields);
  }

 private:
  template <typename Real>
  void load_as(int array, Lanes* values) const {
    const Real* rows[kLanes];
    for (int lane = 0; lane < kLanes; lane++)
      rows[lane] = static_cast<const Real*>(job_.data(array)) + job_.offset(array, members_[lane < used_ ? lane : 0]);
    for (int64_t i = 0, size = job_.own_size(array); i < size; i++) {
      Lanes value;
#pragma GCC unroll 8
      for (int lane = 0; lane < kLanes; lane++) value[lane] = rows[lane][i];
      values[i] = value;
    }
  }

  template <typename Real>
  void store_as(int array, const Lanes* values) const {
    for (int lane = 0; lane < used_; lane++) {
      Real* row = static_cast<Real*>(job_.data(array)) + job_.offset(array, members_[lane]);
      for (int64_t i = 0, size = job_.own_size(array); i < size; i++) row[i] = Real(values[i][lane]);
    }
  }

  const Job& job_;
  const int64_t* members_;
  const int used_;
};

}  // namespace lsfjax::LSFJAX_TARGET
