// Finds the runs of cells that need solving, and groups them one to a vector lane.
//
// A line's equations reach two cells each way. So where known cells are held still, a run of
// movable cells with two more at each end is a complete problem, and the rest is never touched.
#pragma once

#include <algorithm>
#include <cstring>
#include <vector>

#include "../../stepping/grid.h"
#include "../team.h"

namespace ch::stepping {

constexpr int kReach = 2;

struct Run {
  int line, begin, end;
};

// The runs along `axis` in lines [first, last), which share their outer index if axis < 2.
inline void find_runs(const Grid& grid, int axis, const uint8_t* movable, int first, int last,
                      std::vector<Run>& found) {
  const int n = grid.size[axis];
  if (!movable) {
    for (int line = first; line < last; ++line) found.push_back({line, 0, n});
    return;
  }
  std::vector<int> latest(last - first, -1);
  // Runs that would overlap are merged, so no two of a colour share a cell.
  const auto include = [&](int line, int i) {
    int& open = latest[line - first];
    if (open < 0 || found[open].end <= i - kReach) {
      open = static_cast<int>(found.size());
      found.push_back({line, std::max(0, i - kReach), 0});
    }
    found[open].end = i + std::min(n - i, kReach + 1);
  };
  // Memory is read in order, and eight known cells are passed at once.
  const auto scan = [](const uint8_t* row, int count, auto hit) {
    for (int i = 0; i < count;) {
      uint64_t word = 1;
      if (count - i >= 8) std::memcpy(&word, row + i, 8);
      const int stop = i + std::min(8, count - i);
      for (; word && i < stop; ++i) {
        if (row[i]) hit(i);
      }
      i = stop;
    }
  };
  const uint8_t* origin = movable + grid.place(axis, first).origin;
  if (axis == 2) {
    for (int line = first; line < last; ++line, origin += n) {
      scan(origin, n, [&](int i) { include(line, i); });
    }
  } else {
    for (int i = 0; i < n; ++i, origin += grid.stride[axis]) {
      scan(origin, last - first, [&](int k) { include(first + k, i); });
    }
  }
}

// Runs of one colour, padded to one length. Cell i of a lane is real if begin <= i < end;
// the padding is held still and is never written.
template <class V>
struct Bundle {
  using Indices = typename Lanes<V>::Indices;
  Indices origin, begin, end;
  Indices side[4];  // offsets, zero at a wall
  int length;
  int stride;
  size_t packed;  // where its cells start in arrays that are stored by bundle

  CH_INLINE Indices at(int i) const {
    return origin + max(begin, min(end - 1, i + Indices{})) * stride;
  }
  CH_INLINE Indices is_real(int i) const { return (begin <= i) & (i < end) & used; }
  Indices used;  // spare lanes repeat the last run
};

// Few distinct lengths fill the lanes; close ones waste little on padding.
inline int padded_length(int length, int limit) {
  int grain = 2;
  while (grain * 8 < length) grain *= 2;
  return length + std::min(limit - length, (grain - length % grain) % grain);
}

// The bundles of one axis, by colour. They do not depend on the size of the team.
template <class V>
void make_bundles(const Grid& grid, int axis, const uint8_t* movable, Team& team,
                  std::vector<Bundle<V>> (&bundles)[2]) {
  constexpr int kLanes = Lanes<V>::kCount, kLinesPerBand = 256;
  const int n = grid.size[axis], lines = grid.lines(axis);
  const int adjacent = axis == 2 ? lines : grid.size[2];
  const int bands_per_plane = (adjacent - 1) / kLinesPerBand + 1;
  struct Band {
    std::vector<Bundle<V>> bundles[2];
  };
  std::vector<Band> bands(static_cast<size_t>(lines / adjacent) * bands_per_plane);

  // Bundles stay within a band of lines, whose cells then share the cache and the TLB.
  team.for_each(bands.size(), [&](int64_t band, int) {
    const int skipped = static_cast<int>(band % bands_per_plane) * kLinesPerBand;
    const int first = static_cast<int>(band / bands_per_plane) * adjacent + skipped;
    std::vector<Run> found, by_colour[2];
    find_runs(grid, axis, movable, first, first + std::min(kLinesPerBand, adjacent - skipped),
              found);
    const int inner = grid.size[Grid::inner_axis(axis)];
    for (const Run& s : found) by_colour[((s.line / inner) ^ (s.line % inner)) & 1].push_back(s);
    for (int colour = 0; colour < 2; ++colour) {
      std::vector<Run>& runs = by_colour[colour];
      std::stable_sort(runs.begin(), runs.end(), [n](const Run& a, const Run& b) {
        return padded_length(a.end - a.begin, n) > padded_length(b.end - b.begin, n);
      });
      for (size_t k = 0; k < runs.size(); k += kLanes) {
        const int count = static_cast<int>(std::min<size_t>(kLanes, runs.size() - k));
        const Run* members = &runs[k];
        Bundle<V> bundle{};
        bundle.stride = static_cast<int>(grid.stride[axis]);
        for (int lane = 0; lane < count; ++lane) {
          bundle.length = std::max(bundle.length, members[lane].end - members[lane].begin);
        }
        for (int lane = 0; lane < kLanes; ++lane) {
          const Run& s = members[std::min(lane, count - 1)];
          const LinePlace place = grid.place(axis, s.line);
          // A run that ends at the wall must end where the bundle does.
          const int start = std::min(s.begin, n - bundle.length);
          bundle.origin[lane] = static_cast<int>(place.origin) + start * bundle.stride;
          bundle.begin[lane] = s.begin - start;
          bundle.end[lane] = s.end - start;
          bundle.used[lane] = lane < count ? -1 : 0;
          for (int j = 0; j < 4; ++j) bundle.side[j][lane] = static_cast<int>(place.offset[j]);
        }
        bands[band].bundles[colour].push_back(bundle);
      }
    }
  });
  for (int colour = 0; colour < 2; ++colour) {
    bundles[colour].clear();
    for (const Band& band : bands) {
      const std::vector<Bundle<V>>& part = band.bundles[colour];
      bundles[colour].insert(bundles[colour].end(), part.begin(), part.end());
    }
  }
}

}  // namespace ch::stepping
