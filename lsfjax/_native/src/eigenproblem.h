// The arrays of the eigen kernel, and its route through LAPACK.
#pragma once

#include "job.h"

namespace lsfjax {

// The matrix is `matrix + diag(diagonal)`. Rows from `size` on are padding: cut off from the rest, and above the
// spectrum.
enum EigenArray { kMatrix, kDiagonal, kSize, kValues, kVectors };

// If this is zero, the call has no array for the vectors.
enum EigenSetting { kWithVectors };

// The rows that a member's eigenproblem needs.
int rows_in_use(const Job& job, int64_t member);

void eigenpairs_by_lapack(const Job& job, const int64_t* members, int64_t count);

// SciPy's routines, which Python hands over, so that the library links against no LAPACK of its own.
void use_lapack(void* dsyevx, void* dsyevd);

}  // namespace lsfjax
