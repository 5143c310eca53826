// Compiled once for each instruction set. Nothing here may use a template or an inline function from outside its
// own namespace: the linker would keep one copy of that, perhaps with instructions that the processor lacks.
#include "chain.h"
#include "departures.h"
#include "eigenpairs.h"
#include "fitted_box.h"
#include "outside.h"
#include "shares.h"
#include "spacing_errors.h"

namespace lsfjax::LSFJAX_TARGET {

extern const Kernels kKernels = {{eigenpairs, box::task<box::locate>, box::task<box::zoom>, box::task<box::balance>,
                                  spacing::task, chain::eigenpairs, chain::count_below, chain::solve_shifted,
                                  shares::task, departures::task, outside::task}};

}  // namespace lsfjax::LSFJAX_TARGET
