// Scratch arrays for a rectangle of a level. They hold only the damage and its margin.
//
// A strip is a column of vectors, and a run is some of a strip's rows, which lie one after another
// in memory. The arrays are zero wherever nothing is in progress, so lanes that are computed beside
// the wanted ones stay finite, and are the same on every thread.
#pragma once

#include <vector>

#include "lattice.h"

namespace ch {

// The vectors that hold a cell within so many of a movable one, or the left neighbour of one.
enum Margin { kMoving, kWithin1, kWithin2, kWithin4, kWithin6, kWithin8, kMargins };

// A vector's index in the arrays and those of its neighbours in the row, with its place.
struct Spot {
  std::ptrdiff_t own, left, right;
  int y, x;

  CH_INLINE Spot below(int rows = 1) const {
    return {own + rows, left + rows, right + rows, y + rows, x};
  }
};

// The cells kShift to the right of those of a vector.
template <int kShift, class V>
CH_INLINE V beside(const V* values, const Spot& at) {
  if constexpr (kShift > 0) {
    return picked<kShift>(values[at.own], values[at.right]);
  } else {
    return picked<Lanes<V>::kCount + kShift>(values[at.left], values[at.own]);
  }
}

template <class T>
class Canvas {
 public:
  using V = Vector<T>;
  static constexpr int kLanes = Lanes<V>::kCount;

  // `area` is in the level's coordinates, and all else in the canvas's own.
  void open(const Lattice& lattice, const uint8_t* movable, const Rect& area, int arrays) {
    all_ = {0, area.height(), 0, area.width()};
    origin_ = lattice.index({0, area.top, area.left});
    level_stride_ = lattice.size[2];
    strips_ = (all_.right + kLanes - 1) / kLanes;
    find_columns(movable + origin_);
    find_runs();
    place_runs();
    carries_.assign_zeros(2 * all_.bottom);
    if (arrays * pitch_ > capacity_) {
      capacity_ = max(arrays * pitch_, capacity_ + capacity_ / 2);
      values_.assign_zeros(capacity_);
    }
    CH_ASSERT(!lent_ && is_clear(0, arrays));
  }

  const Rect& all() const { return all_; }
  size_t pitch() const { return pitch_; }
  // A slot that is lent holds something else than its name says, until it is cleared.
  V* array(int slot, bool borrowed = false) const {
    CH_ASSERT((lent_ >> slot & 1) == borrowed);
    return values_.data() + slot * pitch_;
  }
  void lend(int first_slot, int count = 1) const {
    CH_ASSERT(!(lent_ & slot_bits(first_slot, count)));
    lent_ |= slot_bits(first_slot, count);
  }
  bool is_clear(int first_slot, int count) const {
    const V* first = values_.data() + first_slot * pitch_;
    return std::all_of(first, first + count * pitch_,
                       [](const V& x) { return Lanes<V>::all_at_most(magnitude(x), V{}); });
  }
  // Two arrays with a vector for each row.
  V* carry(int which) const { return carries_.data() + which * all_.bottom; }
  // Zeros for each row.
  const V* nothing() const { return values_.data() + kGuard; }
  size_t cell(const Spot& at) const { return origin_ + at.y * level_stride_ + at.x; }
  int to_row_end(const Spot& at) const { return all_.right - at.x; }
  size_t vectors(Margin margin) const { return vectors_[margin]; }

  // Calls visit(first spot, rows) for a strip's runs, as far as they touch `part`.
  template <class Visit>
  CH_INLINE void for_each_run(Margin margin, int strip, const Rect& part, Visit visit) const {
    if (strip < 0 || strip * kLanes >= part.right || (strip + 1) * kLanes <= part.left) return;
    const Run* runs = runs_[margin].data();
    for (int k = starts_[margin][strip], end = starts_[margin][strip + 1]; k < end; ++k) {
      const Run& run = runs[k];
      const int top = max(run.first.y, part.top), rows = min(run.end, part.bottom) - top;
      if (rows > 0) visit(run.first.below(top - run.first.y), rows);
    }
  }

  template <class Visit>
  CH_INLINE void for_each_run(Margin margin, Visit visit) const {
    for (const Run& run : runs_[margin]) visit(run.first, run.end - run.first.y);
  }

  template <class Visit>
  CH_INLINE void for_each(Margin margin, Visit visit) const {
    for (const Run& run : runs_[margin]) {
      const int end = run.end;
      for (Spot at = run.first; at.y < end; at = at.below()) visit(at);
    }
  }

  template <class Visit>
  CH_INLINE void for_each(Margin margin, const Rect& part, Visit visit) const {
    for (int strip = 0; strip < strips_; ++strip) {
      for_each_run(margin, strip, part, [&](Spot at, int rows) CH_LAMBDA {
        for (; rows > 0; --rows, at = at.below()) visit(at);
      });
    }
  }

  CH_OUTLINE void clear(Margin margin, int first_slot, int count) const {
    lent_ &= ~slot_bits(first_slot, count);
    V zero{};
    const V* opaque = &zero;
    asm("" : "+r"(opaque) : "m"(zero));  // or the compiler calls memset, which is slow to start
    for (int slot = first_slot; slot < first_slot + count; ++slot) {
      for_each(margin, [values = array(slot), x = *opaque](const Spot& at)
                           CH_LAMBDA { values[at.own] = x; });
    }
    CH_ASSERT(is_clear(first_slot, count));
  }

 private:
  static constexpr int kReach[kMargins] = {0, 1, 2, 4, 6, 8};
  static constexpr int kPad = 16, kGuard = 2;  // columns beside the canvas, and rows beyond a run

  struct Run {
    Spot first;
    int end;
  };

  static uint32_t slot_bits(int first, int count) { return ((1u << count) - 1) << first; }

  // For each column, a bit for each row, 32 rows at a time.
  void find_columns(const uint8_t* movable) {
    constexpr int kStep = Lanes<Floats>::kCount;
    const int height = all_.bottom, width = all_.right;
    span_ = strips_ * kLanes + 2 * kPad;
    words_ = (height + 31) / 32;
    columns_.assign(words_ * span_, 0);
    for (int top = 0; top < height; top += 32) {
      for (int x = 0; x < width; x += kStep) {
        FloatIndices bits{};
        for (int y = top; y < min(height, top + 32); ++y) {
          const auto bit = static_cast<int32_t>(uint32_t{1} << (y - top));
          bits |= (load_some<Floats>(movable + y * level_stride_ + x, width - x) > 0) & bit;
        }
        std::memcpy(&columns_[top / 32 * span_ + kPad + x], &bits, sizeof bits);
      }
    }
  }

  void find_runs() {
    for (int margin = 0; margin < kMargins; ++margin) {
      runs_[margin].clear();
      starts_[margin].assign(strips_ + 1, 0);
    }
    for (int strip = 0; strip < strips_; ++strip) {
      const int x = strip * kLanes;
      int left = x, right = x;
      rows_.assign(words_, 0);
      for (int margin = 0; margin < kMargins; ++margin) {
        const int reach = kReach[margin];
        std::vector<Run>& runs = runs_[margin];
        const size_t before = runs.size();
        for (int word = 0; word < words_; ++word) {
          const uint32_t* columns = &columns_[word * span_ + kPad];
          uint32_t any = rows_[word];
          for (int k = x - reach; k < left; ++k) any |= columns[k];
          for (int k = right; k <= x + kLanes + reach; ++k) any |= columns[k];
          for (uint64_t bits = rows_[word] = any; bits;) {
            const uint64_t after = bits + (bits & -bits);
            const int top = max(0, 32 * word + __builtin_ctzll(bits) - reach);
            const int end = min(all_.bottom, 32 * word + __builtin_ctzll(after) + reach);
            // To start a run costs more than to go through a gap of a row or two.
            if (runs.size() == before || top > runs.back().end + 2)
              runs.push_back({{0, 0, 0, top, x}, 0});
            runs.back().end = end;
            bits &= after;
          }
        }
        starts_[margin][strip + 1] = static_cast<int>(runs.size());
        left = x - reach;
        right = x + kLanes + reach + 1;
      }
    }
  }

  // A strip has room for its own widest runs and its neighbours', with guard rows. Both strips
  // beyond the canvas share the first room.
  void place_runs() {
    const int tall = all_.bottom + 2 * kGuard;
    index_.resize(strips_ * tall);
    const auto rows_of = [&](int strip) { return &index_[strip * tall + kGuard]; };
    int used = tall;
    for (int strip = 0; strip < strips_; ++strip) {
      const std::vector<int>& starts = starts_[kWithin8];
      near_.clear();
      for (int k = starts[max(0, strip - 1)]; k < starts[min(strips_, strip + 2)]; ++k) {
        near_.emplace_back(runs_[kWithin8][k].first.y - kGuard, runs_[kWithin8][k].end + kGuard);
      }
      std::sort(near_.begin(), near_.end());
      int y = -kGuard, *rows = rows_of(strip);
      for (const auto& [top, end] : near_) {
        for (y = max(y, top); y < end; ++y) rows[y] = used++;
      }
    }
    // An odd number of cache lines, so that the arrays fall into different sets.
    constexpr int kPerLine = 64 / sizeof(V);
    pitch_ = ((used + kPerLine - 1) / kPerLine | 1) * kPerLine;
    for (int margin = 0; margin < kMargins; ++margin) {
      vectors_[margin] = 0;
      for (Run& run : runs_[margin]) {
        Spot& at = run.first;
        const auto index = [&](int strip) {
          return strip < 0 || strip == strips_ ? kGuard + at.y : rows_of(strip)[at.y];
        };
        at.own = index(at.x / kLanes);
        at.left = index(at.x / kLanes - 1);
        at.right = index(at.x / kLanes + 1);
        vectors_[margin] += run.end - at.y;
      }
    }
  }

  mutable uint32_t lent_ = 0;  // a bit for each slot
  Rect all_{};
  size_t origin_ = 0, level_stride_ = 0, pitch_ = 0, capacity_ = 0, vectors_[kMargins] = {};
  int strips_ = 0, words_ = 0, span_ = 0;
  Buffer<V> values_, carries_;
  std::vector<Run> runs_[kMargins];
  std::vector<int> starts_[kMargins];  // of each strip's runs
  std::vector<uint32_t> columns_, rows_;
  std::vector<int> index_;
  std::vector<std::pair<int, int>> near_;
};

}  // namespace ch
