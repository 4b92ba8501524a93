// All that a picture's mask decides: its walls, its levels and their lists of bricks. It serves
// every channel and the backward pass. torch_ch/_steady/pyramid.py states it.
#pragma once

#include <deque>

#include "../api.h"
#include "../multigrid/transfer.h"
#include "walls.h"

namespace ch::steady {

// The last level is never relaxed: it is a point, or has no unknown cell.
template <class T>
class MaskPlan {
 public:
  using B = Brick<T>;

  MaskPlan(const ChFill& fill, Team& team) : fill_(fill), team_(team), scratch_(team.size()) {}

  // `ignored` is null without walls.
  void build(Lattice lattice, const uint8_t* damaged, const uint8_t* ignored) {
    walled_ = ignored;
    if (walled_) walls_.build(lattice, damaged, ignored, team_);
    last_ = 0;
    find_damage(open_level(lattice), walled_ ? walls_.reached() : damaged);
    while (levels_[last_].unknown_sites.size() > 1 && levels_[last_].lattice.cells() > 1) {
      add_level();
    }
    if (!walled_ && lattice.cells() > 1 << 20) known_[0] = {};  // which only walls need again
    if (fill_.steered->joint && last_ > 1) thin_out(levels_[1], levels_[2]);
    choose_stored();
    choose_revisited();
    cut_into_tiles();
  }

  int last() const { return last_; }
  const Level& operator[](int depth) const { return levels_[depth]; }
  const Walls* walls() const { return walled_ ? &walls_ : nullptr; }
  // The known share of each cell, for the bricks of the level's `damaged`.
  const B* known(int depth) const { return known_[depth].data(); }

 private:
  // An interpolated cell reads coarse cells that reach this many of its own size beyond it.
  static constexpr int kInterpolationReach = 3;

  Level& open_level(const Lattice& lattice) {
    if (last_ == static_cast<int>(levels_.size())) {
      levels_.emplace_back();
      known_.emplace_back();
    }
    Level& level = levels_[last_];
    level.lattice = lattice;
    level.is_thinned = false;
    level.numbers.assign_zeros(bricks_of(lattice));
    level.unknown.assign_zeros(bricks_of(lattice));
    return level;
  }

  B* new_known(int depth) {
    known_[depth].grow(levels_[depth].damaged.size());
    known_[depth][0].set(B::all(1));
    return known_[depth].data();
  }

  void find_damage(Level& level, const uint8_t* damaged) {
    constexpr int kWord = 64, kRowsATask = 32;
    const int height = level.lattice.size[1], width = level.lattice.size[2];
    const Rect all = level.unknown.area();
    const uint8_t* end = damaged + level.lattice.cells();
    team_.for_each((all.bottom - 1) / kRowsATask + 1, [&](int64_t task, int) {
      for (int y = task * kRowsATask; y < min<int>(all.bottom, (task + 1) * kRowsATask); ++y) {
        for (int x = 0; x < width; x += kWord) {
          uint64_t rows[kSide] = {};
          for (int k = 0; k < min(kSide, height - kSide * y); ++k) {
            const uint8_t* first = damaged + level.lattice.index({0, kSide * y + k, x});
            rows[k] = nonzero_bits(first, end) & first_bits(width - x);
          }
          for (uint64_t left = rows[0] | rows[1] | rows[2] | rows[3]; left;) {
            const int at = __builtin_ctzll(left) / kSide * kSide;
            const auto row = [&](int k) CH_LAMBDA { return (rows[k] >> at & 15) << kSide * k; };
            const Site site{y, (x + at) / kSide};
            level.unknown[site] = row(0) | row(1) | row(2) | row(3);
            level.numbers[site] = 1;
            left &= ~(uint64_t{15} << at);
          }
        }
      }
    });
    level.numbers.number(level.damaged);
    level.unknown_sites = level.damaged;
    const B ones = B::all(1), fallback = B::all(walled_ ? kFallbackWeight : 0);
    for_each_listed(level.damaged, team_, [&, known = new_known(0)](size_t i) CH_LAMBDA {
      const Cells cells = level.unknown[level.damaged[i]];
      known[i].set(ones.only(~cells) + fallback.only(cells));
    });
  }

  // Until `choose_stored`, a level's numbers are those of its damaged bricks.
  void add_level() {
    Level& fine = levels_[last_++];
    fine.down.plan(fine.lattice, team_);
    Level& coarse = open_level(fine.down.coarse());
    list_parents(fine, fine.damaged, coarse, coarse.damaged);
    B* known = new_known(last_);
    Transfer<T>(fine, coarse, team_)
        .restrict(coarse.damaged, {known_[last_ - 1].data(), 0, 1}, {known, 0, 1});
    coarse.unknown_sites.assign(1, {});
    for (size_t i = 1; i < coarse.damaged.size(); ++i) {
      const Cells cells = unknown_cells(coarse, known, i);
      if (cells) coarse.unknown_sites.push_back(coarse.damaged[i]);
      coarse.unknown[coarse.damaged[i]] = cells;
    }
  }

  static void list_parents(const Level& fine, const std::vector<Site>& children, Level& coarse,
                           std::vector<Site>& parents) {
    const int down = fine.down.halves(1), across = fine.down.halves(2);
    for (size_t i = 1; i < children.size(); ++i) {
      coarse.numbers[{children[i].y >> down, children[i].x >> across}] = 1;
    }
    coarse.numbers.number(parents);
  }

  Cells unknown_cells(const Level& level, const B* known, size_t i) const {
    const T share_ratio = fill_.dirichlet_rule.share_ratio;
    const Cells empty = known[i].below(fill_.dirichlet_rule.nothing_known);
    Cells cells = empty | (share_ratio * known[i].get()).below(1);
    if (cells) cells &= live_cells(level.lattice, level.damaged[i]);
    for_each_cell(cells & ~empty, [&](int cell) {
      const Place at = place_of(level.damaged[i], cell);
      const T largest = level.lattice.largest_around(
          [&](size_t k) { return (*known)[level.cell(k)]; }, at, level.lattice.index(at));
      const bool is_held =
          largest < fill_.dirichlet_rule.full_share && known[i][cell] * share_ratio >= largest;
      cells &= ~(is_held << cell);
    });
    return cells;
  }

  // A cell moves only if its parent is within one cell of an unknown or a dead one.
  static void thin_out(Level& level, const Level& coarse) {
    const int down = level.down.halves(1), across = level.down.halves(2);
    const Lattice& lattice = coarse.lattice;
    const auto has_work = [&](int y, int x) {
      const Rect around =
          Rect{y, y + 1, x, x + 1}.grown(1).within({0, lattice.size[1], 0, lattice.size[2]});
      for (y = around.top; y < around.bottom; ++y) {
        for (x = around.left; x < around.right; ++x) {
          const Cells unknown = coarse.unknown[{y / kSide, x / kSide}];
          if (unknown >> (y % kSide * kSide + x % kSide) & 1) return true;
          if (!lattice.live(lattice.index({0, y, x}))) return true;
        }
      }
      return false;
    };
    level.is_thinned = true;
    level.thinned.assign_zeros(level.unknown.area());
    for (size_t i = 1; i < level.unknown_sites.size(); ++i) {
      const Site site = level.unknown_sites[i];
      bool may_move = lattice.links;
      for (int k = 0; k < 9; ++k) {
        may_move |= coarse.unknown[{(site.y >> down) + k / 3 - 1, (site.x >> across) + k % 3 - 1}];
      }
      for_each_cell(may_move ? level.unknown[site] : 0, [&](int cell) {
        const Place at = place_of(site, cell);
        level.thinned[site] |= has_work(at[1] >> down, at[2] >> across) << cell;
      });
    }
  }

  // The finest level stores the pixels that any level reads, and the others their parents.
  void choose_stored() {
    Level& finest = levels_[0];
    const Rect all = finest.numbers.area();
    const bool has_all = finest.damaged.size() > static_cast<size_t>(all.bottom) * all.right;
    int down = 0, across = 0;
    for (int depth = 0; depth < last_ && !has_all; ++depth) {
      const Level& level = levels_[depth];
      if (level.is_thinned) store_around(level, level.unknown, kInterpolationReach, down, across);
      store_around(level, level.moving(), kSide * Tile::kSteeringReach, down, across);
      down += level.down.halves(1);
      across += level.down.halves(2);
    }
    finest.numbers.number(finest.stored);
    for (int depth = 0; depth < last_; ++depth) {
      Level& coarse = levels_[depth + 1];
      list_parents(levels_[depth], levels_[depth].stored, coarse, coarse.stored);
    }
  }

  // Marks the finest level's bricks within `reach` of a level's cells, which have been halved so
  // often `down` and `across`. Bricks side by side are taken together.
  void store_around(const Level& level, const BrickMap<Cells>& cells, int reach, int down,
                    int across) {
    BrickMap<uint32_t>& numbers = levels_[0].numbers;
    const Rect inside{0, level.lattice.size[1], 0, level.lattice.size[2]};
    const auto columns = [](unsigned x) { return (x | x >> 4 | x >> 8 | x >> 12) & 15; };
    for (size_t i = 1; i < level.unknown_sites.size(); ++i) {
      const Site site = level.unknown_sites[i];
      const Cells* run = cells.at(site);
      if (!run[0] || run[-1]) continue;
      unsigned any = 0, length = 0;
      while (run[length]) any |= run[length++];
      const int top = kSide * site.y, left = kSide * site.x;
      const Rect box{top + __builtin_ctz(any) / kSide, top + (31 - __builtin_clz(any)) / kSide + 1,
                     left + __builtin_ctz(columns(run[0])),
                     left + kSide * static_cast<int>(length - 1) + 32 -
                         __builtin_clz(columns(run[length - 1]))};
      const Rect r = box.grown(reach).within(inside);
      const auto end = [](int64_t cells) { return static_cast<int>((cells + kSide - 1) / kSide); };
      const Rect bricks = Rect{(r.top << down) / kSide, end(int64_t{r.bottom} << down),
                               (r.left << across) / kSide, end(int64_t{r.right} << across)}
                              .within(numbers.area());
      for (int y = bricks.top; y < bricks.bottom; ++y) {
        std::fill_n(numbers.at({y, bricks.left}), bricks.width(), 1);
      }
    }
  }

  // Those that the steering of a level reads, and the children of those on the next.
  void choose_revisited() {
    levels_[0].revisited.clear();
    for (int depth = last_; depth > 0; --depth) {
      Level& level = levels_[depth];
      level.revisited.assign(1, {});
      if (depth == last_) continue;
      BrickMap<Cells>&wanted = wanted_[depth % 2], &parents = wanted_[1 - depth % 2];
      wanted.assign_zeros(level.unknown.area());
      spare_.assign_zeros(level.unknown.area());
      dilate_by_brick(level.moving(), spare_, wanted);
      dilate_by_brick(wanted, spare_, wanted);
      const int down = level.down.halves(1), across = level.down.halves(2);
      for (size_t i = 1; i < level.stored.size(); ++i) {
        const Site site = level.stored[i];
        if (depth + 1 < last_) wanted[site] |= parents[{site.y >> down, site.x >> across}];
        if (wanted[site]) level.revisited.push_back(site);
      }
    }
  }

  void cut_into_tiles() {
    for (int depth = 0; depth < last_; ++depth) {
      Level& level = levels_[depth];
      const ChPerPass& visits = depth ? fill_.steered->coarser : fill_.steered->finest;
      const int halo = 2 * max(visits.first.steps, visits.later.steps);
      // No result may depend on the team, and the cuts show in how a gradient is rounded.
      const int usual = level.lattice.cells() > 1 << 17 ? 4 : 1;
      level.tiles.plan(level.lattice, level.numbers, level.unknown, level.moving(), halo,
                       fill_.grad_result ? usual : team_.size(), team_, scratch_.data());
    }
  }

  const ChFill& fill_;
  Team& team_;
  std::vector<Tile::Scratch> scratch_;
  BrickMap<Cells> wanted_[2], spare_;
  Walls walls_;
  bool walled_ = false;
  std::deque<Level> levels_;
  std::vector<Buffer<B>> known_;
  int last_ = 0;
};

}  // namespace ch::steady
