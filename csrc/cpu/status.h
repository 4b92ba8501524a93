// No exception crosses the C interface.
#pragma once

#include <new>
#include <stdexcept>

#include "../api.h"
#include "simd.h"

namespace ch {

template <class Work>
int32_t guarded(Work work) {
  [[maybe_unused]] const FlushSubnormals flush;
  try {
    work();
    return kChOk;
  } catch (const std::bad_alloc&) {
    return kChOutOfMemory;
  } catch (const std::length_error&) {
    return kChOutOfMemory;
  } catch (...) {
    return kChInternalError;
  }
}

}  // namespace ch
