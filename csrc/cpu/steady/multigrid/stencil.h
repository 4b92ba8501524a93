// The steered L: (Lx)[i] is the sum over eight neighbours of w[i, j] (x[i] - x[j]).
//
// Each edge's flux is found once, in the quad that holds it, and given to both its ends. A sweep
// takes the next entry of a list for the brick on the right. Where it is not, no edge leads there.
#pragma once

#include "workspace.h"

namespace ch::steady {

template <class T>
using Edges = std::array<Brick<T>, kEdges>;

typedef float FourFloats __attribute__((vector_size(16)));
typedef double FourDoubles __attribute__((vector_size(32)));

// What a brick's last row of quads gives to the brick below.
template <class T>
struct Carry {
  using V = Slab<T>;
  static constexpr int kLanes = kSlabLanes<V>;
  using Row = std::conditional_t<kLanes == kSide, V,
                                 std::conditional_t<sizeof(T) == 4, FourFloats, FourDoubles>>;

  Row row;

  CH_INLINE void keep_last_row(V x) {
    if constexpr (kLanes == kSide) {
      row = x;
    } else {
      row = Row{x[kLanes - 4], x[kLanes - 3], x[kLanes - 2], x[kLanes - 1]};
    }
  }

  // The row, followed by all but the last of `x`.
  CH_INLINE V above(V x) const { return down_columns<kLanes / kSide - 1>(repeated(), x); }

 private:
  CH_INLINE V repeated() const {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4) return _mm512_maskz_broadcast_f32x4(0xffff, row);
    if constexpr (sizeof(T) == 8) return _mm512_maskz_broadcast_f64x4(0xff, row);
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 4) return _mm256_broadcast_ps(reinterpret_cast<const __m128*>(&row));
#endif
    if constexpr (kLanes == kSide) return row;
  }
};

template <class V>
struct Corners {
  V upper_left, upper_right, lower_left, lower_right;

  // The difference along each edge.
  CH_INLINE std::array<V, kEdges> differences() const {
    return {upper_left - upper_right, upper_left - lower_left, lower_right - upper_left,
            upper_right - lower_left};
  }

  CH_INLINE std::array<V, kEdges> sums() const {
    return {upper_left + upper_right, upper_left + lower_left, lower_right + upper_left,
            upper_right + lower_left};
  }
};

// The corners of a brick's quads, part by part.
template <class T>
struct Quads {
  using V = Slab<T>;
  static constexpr int kParts = Brick<T>::kParts;

  Brick<T> own, right;
  V lowest, lowest_right;  // what lies under the last part

  static CH_INLINE V under_last_part(const Brick<T>& own, const Brick<T>& below) {
    return down_columns<1>(own.part[0], below.part[0]);
  }

  CH_INLINE Corners<V> operator[](int k) const {
    const V lower = k + 1 < kParts ? own.part[(k + 1) % kParts] : lowest;
    const V lower_right = k + 1 < kParts ? right.part[(k + 1) % kParts] : lowest_right;
    return {own.part[k], along_rows<1>(own.part[k], right.part[k]), lower,
            along_rows<1>(lower, lower_right)};
  }
};

// The quads of one entry after another. load(i) is an entry's brick.
template <class T, class Entry, class Load>
class QuadReader {
 public:
  CH_INLINE QuadReader(const Entry* list, size_t first, Load load) : list_(list), load_(load) {
    move_to(first);
  }

  CH_INLINE Quads<T> operator()(size_t i) {
    // With more parts, there are too few registers to keep the brick.
    const Brick<T> own = Brick<T>::kParts == 1 ? next_ : load_(i).get();
    const Slab<T> lowest = lowest_;
    move_to(i + 1);
    return {own, next_, lowest, lowest_};
  }

 private:
  CH_INLINE void move_to(size_t i) {
    next_ = load_(i).get();
    if (Brick<T>::kParts == 1) next_.part[0] = held(next_.part[0]);
    lowest_ = Quads<T>::under_last_part(next_, load_(list_[i].next[kY]));
  }

  const Entry* list_;
  Load load_;
  Brick<T> next_;
  Slab<T> lowest_;
};

struct Nothing {
  template <class... Arguments>
  CH_INLINE void operator()(const Arguments&...) const {}
};

// Entries that start at the beginning of a row.
template <class T, class Entry>
struct Span {
  using V = Slab<T>;
  static constexpr int kParts = Brick<T>::kParts;

  const Entry* list;
  Carry<T>* carries;  // zero before the list's first sweep
  size_t begin, end;

  template <class Load>
  CH_INLINE QuadReader<T, Entry, Load> reader(Load load) const {
    return {list, begin, load};
  }

  // share(i, part, corners of x, left, right) is what those quads give to their corners, added to
  // what the upper two have already. Calls use(i, the sums in its cells, x).
  // In pairs, no value has to change its register.
  template <bool kInPairs = false, class Load, class Share, class Use>
  CH_INLINE void sweep(Load load, Share share, Use use) const {
    const Span own = *this;  // which no store can change
    auto quads = reader(load);
    V from_left[kParts + 1] = {};
    const auto visit = [&](size_t i) CH_LAMBDA {
      const Quads<T> x = quads(i);
      const auto with_left = [&](int k, V left, V right) CH_LAMBDA {
        return left + along_rows<kSide - 1>(std::exchange(from_left[k], right), right);
      };
      Brick<T> total;
      // Adding a negative zero changes nothing, so the compiler leaves it out.
      V left = -V{}, right = -V{};
#pragma GCC unroll 4
      for (int k = 0; k < kParts; ++k) {
        const Corners<V> sums = share(i, k, x[k], left, right);
        left = sums.lower_left;
        right = sums.lower_right;
        total.part[k] = with_left(k, sums.upper_left, sums.upper_right);
      }
      const V lowest = with_left(kParts, left, right);
      total.part[0] += own.carries[i].above(lowest);
      own.carries[own.list[i].next[kY]].keep_last_row(lowest);
      use(i, total, x.own);
    };
    size_t i = own.begin;
    for (; kInPairs && i + 1 < own.end; i += 2) {
      visit(i);
      visit(i + 1);
    }
    for (; i < own.end; ++i) visit(i);
  }

  // Calls use(i, Lx, x), and before that along_edges(i, part, the differences of x).
  template <bool kInPairs = false, class Load, class Use, class AlongEdges = Nothing>
  CH_INLINE void apply(const Edges<T>* weights, Load load, Use use,
                       AlongEdges along_edges = {}) const {
    const auto fluxes = [&, weights](size_t i, int k, const Corners<V>& x, V left, V right)
                            CH_LAMBDA -> Corners<V> {
      const std::array<V, kEdges> difference = x.differences();
      along_edges(i, k, difference);
      const auto read = [&](Edge edge) CH_LAMBDA { return weights[i][edge].part[k]; };
      const V weight[] = {held(read(kEast)), held(read(kSouth)), read(kFalling), read(kRising)};
      const auto flux = [&](Edge edge) CH_LAMBDA { return weight[edge] * difference[edge]; };
      const V rising = held(flux(kRising)), falling = held(flux(kFalling));
      return {flux(kEast) + (flux(kSouth) + (left - falling)), (right + rising) - flux(kEast),
              -flux(kSouth) - rising, falling};
    };
    sweep<kInPairs>(load, fluxes, use);
  }
};

template <class T>
auto bricks_in(const Brick<T>* field) {
  return [field](size_t i) CH_LAMBDA -> const Brick<T>& { return field[i]; };
}

// A tile reads a level in short runs, which the processor does not foresee.
constexpr size_t kFetchAhead = 16;

// The bricks of a level's channel that a list names.
template <class T, class Entry>
auto stored_in(const Brick<T>* level, const std::vector<Entry>& list) {
  return [level, list = list.data()](size_t i)
             CH_LAMBDA -> const Brick<T>& { return level[list[i].stored]; };
}

template <class T, class Entry>
Span<T, Entry> all_of(const std::vector<Entry>& list, Workspace<T>& workspace) {
  return {list.data(), workspace.template zeros<Carry<T>>(list), 1, list.size() - 1};
}

}  // namespace ch::steady
