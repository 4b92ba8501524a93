// The runs of a grid's rows that hold its marked cells, so that the others cost nothing.
#pragma once

#include <vector>

#include "../../grid_transfer.h"

namespace ch::steady {

// Both ends of a short run. The hardware follows a long one by itself.
template <class T>
CH_INLINE void prefetch(const T* first, int count) {
  __builtin_prefetch(first);
  __builtin_prefetch(first + count - 1);
}

class Marked {
 public:
  // A run starts at a multiple of eight cells, and has at most kBlock.
  void find(const Extent& extent, const uint8_t* flags, Team& team) {
    // Short rows are taken whole, so the next small image has the same.
    const bool whole = extent.width <= 32;
    if (whole && std::memcmp(&extent, &extent_, sizeof extent) == 0) return;
    extent_ = extent;
    if (parts_.size() < extent.tasks()) parts_.resize(extent.tasks());
    team.for_each(extent.tasks(), [&](int64_t task, int) {
      std::vector<Part>& parts = parts_[task];
      parts.clear();
      parts.reserve(64);
      extent.for_each_block_of(task, [&](int image, int z, int y, int x, int count) CH_LAMBDA {
        const size_t first = extent.row(image, z, y) + x;
        if (whole) return parts.push_back({{image, z, y, x, count}, uint32_t(first)});
        uint32_t groups = marked_groups(flags + first, count);
        groups |= groups << 1 & groups >> 1;  // a short gap costs less than a new run
        while (groups) {
          const uint32_t after = groups + (groups & -groups);
          const int begin = 8 * __builtin_ctz(groups), end = min(count, 8 * __builtin_ctz(after));
          parts.push_back({{image, z, y, x + begin, end - begin}, uint32_t(first + begin)});
          groups &= after;
        }
      });
    });
  }

  // Calls visit(part, its first cell), and some parts earlier fetch(part, its first cell).
  template <class Fetch, class Visit>
  void for_each(Team& team, Fetch fetch, Visit visit) const {
    const bool is_far = extent_.cells() > 1 << 16;
    team.for_each(extent_.tasks(), [&](int64_t task, int) {
      const Visit own = visit;  // whose captures can stay in registers
      const Part *part = parts_[task].data(), *end = part + parts_[task].size();
      for (; part < end; ++part) {
        if (is_far && end - part > kAhead) fetch(part[kAhead].cells, size_t{part[kAhead].cell});
        own(part->cells, size_t{part->cell});
      }
    });
  }

 private:
  static constexpr int kAhead = 32;

  struct Part {
    RowPart cells;
    uint32_t cell;
  };

  // A bit for each eight flags.
  static CH_INLINE uint32_t marked_groups(const uint8_t* flags, int count) {
    uint32_t groups = 0;
    const auto add = [&](int k) CH_LAMBDA {
      uint64_t eight;
      std::memcpy(&eight, flags + 8 * k, 8);
      groups |= uint32_t{eight != 0} << k;
    };
    if (count == kBlock) {
#pragma GCC unroll 16
      for (int k = 0; k < kBlock / 8; ++k) add(k);
      return groups;
    }
    for (int k = 0; k < count / 8; ++k) add(k);
    return groups | uint32_t{load_bytes(flags + count / 8 * 8, count % 8) != 0} << count / 8;
  }

  Extent extent_{};
  std::vector<std::vector<Part>> parts_;  // by task
};

}  // namespace ch::steady
