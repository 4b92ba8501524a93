// A visit to a level: a plane is steered tile by tile, and anything else relaxed with A = I.
#pragma once

#include <deque>

#include "../status.h"
#include "band.h"
#include "levels.h"
#include "tile.h"

namespace ch {

template <class T>
class Visits {
 public:
  Visits(const ChImages& images, Team& team) : images_(images), team_(team), tiles_(team.size()) {}

  // With `taped`, `reverse` must undo the visits, the last first.
  void relax(Level<T>& level, const Relaxation& how, bool taped) {
    if (cancelled(images_)) return;
    if (!is_steered(level)) {
      band_.build(level.lattice, level.movable, how.tension, team_);
      band_.read(level.values(), band_.u);
      band_.relax(how.steps, nullptr);
      band_.for_each([&](size_t k) { band_.write(level.u, k, [&](V) { return band_.u.get(k); }); });
      return;
    }
    if (!taped && is_small(level)) return relax_small(level, how);
    Record* record = nullptr;
    if (taped) {
      if (recorded_ == records_.size()) records_.emplace_back();
      record = &records_[recorded_++];
    }
    if (record && !is_small(level)) {
      record->start.reserve(level.lattice.cells());
      std::copy_n(level.u, level.lattice.cells(), record->start.data());
    }
    const size_t count = for_each_tile(level, [&](Tile<T>& own, const Rect& core, Patch<T>& patch) {
      const bool keeps = record && is_small(level);
      Tile<T>& tile = keeps ? record->tile : own;
      tile.relax(level.lattice, level.movable, level.values(), core, how, keeps);
      tile.result(patch);
      if (!keeps) tile.close();
    });
    team_.for_each(count, [&](int64_t k, int) { patches_[k].write_to(level.u); });
  }

  // The level holds the gradient.
  void reverse(Level<T>& level, const Relaxation& how) {
    if (cancelled(images_)) return;
    if (!is_steered(level)) return reverse_isotropic(level, how);
    Record& record = records_[--recorded_];
    const size_t count = for_each_tile(level, [&](Tile<T>& own, const Rect& core, Patch<T>& patch) {
      if (is_small(level)) return record.tile.reverse(level.lattice, level.u, how, patch);
      own.relax(level.lattice, level.movable, {record.start.data()}, core, how, true);
      own.reverse(level.lattice, level.u, how, patch);
    });
    for (size_t k = 0; k < count; ++k) patches_[k].add_to(level.u);  // they overlap
  }

 private:
  using V = Vector<T>;
  static constexpr int kTile = 320;

  // A small level keeps its tape. A large one keeps its start, and tapes a tile at a time.
  struct Record {
    Tile<T> tile;
    Buffer<T> start;
  };

  bool is_steered(const Level<T>& level) const {
    return images_.dims == 2 && level.lattice.size[1] > 1 && level.lattice.size[2] > 1;
  }

  static bool is_small(const Level<T>& level) {
    return max(level.lattice.size[1], level.lattice.size[2]) <= 64;
  }

  // It is one tile, whose runs serve all visits to the level.
  void relax_small(Level<T>& level, const Relaxation& how) {
    const Rect all{0, level.lattice.size[1], 0, level.lattice.size[2]};
    if (small_.size() <= level.depth) small_.resize(level.depth + 1);
    Tile<T>& tile = small_[level.depth];
    tile.relax(level.lattice, level.movable, level.values(), all, how, false, !level.tiles.empty());
    level.tiles.assign(1, all);
    tile.write_to(level.u);
    tile.close();
  }

  // Tiles are of about equal size, and each is cut down to its movable cells.
  template <class Visit>
  size_t for_each_tile(Level<T>& level, Visit visit) {
    const int height = level.lattice.size[1], width = level.lattice.size[2];
    const int rows = (height - 1) / kTile + 1, columns = (width - 1) / kTile + 1;
    const int tall = (height - 1) / rows + 1, wide = ((width - 1) / columns + 16) / 16 * 16;
    const size_t count = static_cast<size_t>(rows) * columns;
    if (patches_.size() < count) patches_.resize(count);
    const bool is_first_visit = level.tiles.empty();
    level.tiles.resize(count);
    team_.for_each(count, [&](int64_t k, int rank) {
      Rect& core = level.tiles[k];
      if (is_first_visit) {
        const int top = static_cast<int>(k / columns) * tall,
                  left = static_cast<int>(k % columns) * wide;
        core = Rect{top, top + tall, left, left + wide}.within({0, height, 0, width});
        if (count > 1) core = around_movable(level, core);
      }
      patches_[k].open(0);
      if (core.height() > 0 && !cancelled(images_)) visit(tiles_[rank], core, patches_[k]);
    });
    return count;
  }

  static Rect around_movable(const Level<T>& level, const Rect& tile) {
    if (tile.width() <= 0) return {};
    Rect found{tile.bottom, tile.top, tile.left, tile.right};
    uint8_t columns[kTile] = {};
    for (int y = tile.top; y < tile.bottom; ++y) {
      const uint8_t* row = level.movable + level.lattice.index({0, y, tile.left});
      if (!any_set(row, tile.width())) continue;
      for (int x = 0, end = tile.width(); x < end; ++x) columns[x] |= row[x];
      found.top = min(found.top, y);
      found.bottom = y + 1;
    }
    if (found.height() <= 0) return {};
    while (!columns[found.left - tile.left]) ++found.left;
    while (!columns[found.right - 1 - tile.left]) --found.right;
    return found;
  }

  // The steps take u to u - Q B u, and Q and B are both symmetric. Q is the steps from zero.
  void reverse_isotropic(Level<T>& level, const Relaxation& how) {
    band_.build(level.lattice, level.movable, how.tension, team_);
    source_.assign_zeros(band_.size());
    band_.read(level.u, source_);
    band_.relax_from_zero(how.steps, source_);
    band_.apply(band_.u, [&](size_t k, V excess) {
      band_.write(level.u, k, [excess](V grad) { return grad - excess; });
    });
  }

  const ChImages& images_;
  Team& team_;
  std::vector<Tile<T>> tiles_, small_;  // by thread, and by level
  std::vector<Patch<T>> patches_;
  std::deque<Record> records_;
  size_t recorded_ = 0;
  Band<T> band_;
  typename Band<T>::Field source_;
};

}  // namespace ch
