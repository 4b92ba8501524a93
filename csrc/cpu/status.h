// How a call ends. No exception crosses the C interface.
#pragma once

#include <new>
#include <stdexcept>

#include "../api.h"
#include "simd.h"

namespace ch {

template <class Call>
bool cancelled(const Call& call) {
  return call.cancelled && __atomic_load_n(call.cancelled, __ATOMIC_RELAXED);
}

inline void note(ChImages& images, ChNote found) {
  __atomic_fetch_or(&images.notes, found, __ATOMIC_RELAXED);
}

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
