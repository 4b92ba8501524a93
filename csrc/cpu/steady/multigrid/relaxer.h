// Relaxes a level tile by tile: each is steered once, and then smoothed in every channel.
#pragma once

#include "../plan/plan.h"
#include "smoother_adjoint.h"
#include "steering.h"

namespace ch::steady {

template <class T>
class Relaxer {
 public:
  using B = Brick<T>;

  Relaxer(const ChImages& images, const ChFill& fill, Team& team)
      : images_(images),
        team_(team),
        records_all_(fill.grad_result),
        tape_bytes_(fill.tape_bytes) {}

  // How many bricks it must be lent, for so many channels on a plan.
  size_t measure(const MaskPlan<T>& plan, int channels) {
    constexpr FieldCounts kForward = Steering<T>::kFields + Smoother<T>::kFields;
    constexpr FieldCounts kBackward =
        kForward + Steering<T>::kAdjointFields + Smoother<T>::Adjoint::kFields;
    size_t patches = workspace_bricks_ = 0;
    for (int depth = 0; depth < plan.last(); ++depth) {
      const Partition& tiles = plan[depth].tiles;
      for (size_t k = 0; k < tiles.size(); ++k) {
        workspace_bricks_ =
            max(workspace_bricks_, (records_all_ ? kBackward : kForward).bricks(tiles[k]));
      }
      patches = max(patches, place(plan[depth], channels, records_all_ ? wide_size : core_size,
                                   patch_starts_));
    }
    return patches + team_.size() * workspace_bricks_;
  }

  void lend(B* memory) {
    workspaces_ = memory;
    patches_ = memory + team_.size() * workspace_bricks_;
  }

  // A channel's slopes count times its entry in `scales`.
  void relax(const Level& level, const Relaxation& how, Channels<T> u, const T* scales) {
    const Record* record = records_all_ ? &new_record(level, u) : nullptr;
    // Other tiles still read the start, so the changes are held back.
    place(level, u.count, core_size, patch_starts_);
    for_each_tile(level, [&](size_t k, const Tile& tile, Workspace<T>& workspace) {
      const Steering<T> steering(tile, level.lattice, how, u, scales, workspace);
      steering.forget_structure();
      const Smoother<T> smoother(tile, steering.weights(), how, workspace);
      B* patch = &patches_[patch_starts_[k]];
      for (int c = 0; c < u.count && !cancelled(images_); ++c) {
        smoother.take_first_step(u[c]);
        smoother.take_other_steps();
        const B* change = smoother.change();
        for (const int i : tile.core) patch++->set(change[i].get());
        if (!record || !record->bytes) continue;
        std::copy_n(change, tile.ring.size(), record->state(k, tile, 2 * c));
        std::copy_n(smoother.direction(), tile.ring.size(), record->state(k, tile, 2 * c + 1));
      }
    });
    team_.for_each(level.tiles.size(), [&](int64_t k, int) {
      const Tile& tile = level.tiles[k];
      const B* patch = &patches_[patch_starts_[k]];
      for (int c = 0; c < u.count; ++c) {
        for (const int i : tile.core) u[c][tile.ring[i].stored] += patch++->get();
      }
    });
  }

  // Adds to `by_scales` the gradients of the scales' logarithms. `width` is the known range's.
  void relax_adjoint(const Level& level, const Relaxation& how, Channels<T> grad, const T* scales,
                     double width, double* by_scales) {
    const Record& record = records_[--recorded_];
    tape_bytes_ += record.bytes;
    const Channels<T> u{record.start.data(), grad.pitch, grad.count};
    place(level, u.count, wide_size, patch_starts_);
    by_scales_.assign(level.tiles.size() * u.count, 0);
    for_each_tile(level, [&](size_t k, const Tile& tile, Workspace<T>& workspace) {
      const Steering<T> steering(tile, level.lattice, how, u, scales, workspace);
      const Smoother<T> smoother(tile, steering.weights(), how, workspace);
      const typename Smoother<T>::Adjoint adjoint(smoother, workspace);
      const Channels<T> by_u{&patches_[patch_starts_[k]], tile.wide.size(), u.count};
      for (int c = 0; c < u.count && !cancelled(images_); ++c) {
        smoother.take_first_step(u[c]);
        if (record.bytes) {
          std::copy_n(record.state(k, tile, 2 * c), tile.ring.size(), smoother.change());
          std::copy_n(record.state(k, tile, 2 * c + 1), tile.ring.size(), smoother.direction());
        } else {
          smoother.take_other_steps();
        }
        std::fill_n(by_u[c], by_u.pitch, B{});
        adjoint.undo_steps(u[c], grad[c], by_u[c]);
      }
      steering.adjoint(adjoint.undo_scale(), width, by_u, &by_scales_[k * u.count]);
    });
    team_.for_each(u.count, [&](int64_t c, int) {
      for (size_t k = 0; k < level.tiles.size(); ++k) {  // in order, as they overlap
        const std::vector<SteeringBrick>& list = level.tiles[k].wide;
        const B* patch = &patches_[patch_starts_[k] + c * list.size()];
        for (size_t i = 1; i + 1 < list.size(); ++i) grad[c][list[i].stored] += patch[i].get();
        by_scales[c] += by_scales_[k * u.count + c];
      }
    });
  }

 private:
  // The level before a relaxation, and if the tape has room, where each tile's steps ended.
  struct Record {
    Buffer<B> start, states;
    std::vector<size_t> state_starts;
    size_t bytes = 0;

    B* state(size_t k, const Tile& tile, int field) const {
      return &states[state_starts[k] + field * tile.ring.size()];
    }
  };

  static size_t core_size(const Tile& tile) { return tile.core.size(); }
  static size_t ring_size(const Tile& tile) { return tile.ring.size(); }
  static size_t wide_size(const Tile& tile) { return tile.wide.size(); }

  // Where each tile's fields start if they lie end to end. Returns how long they are in all.
  static size_t place(const Level& level, int fields, size_t (*size)(const Tile&),
                      std::vector<size_t>& starts) {
    starts.assign(1, 0);
    for (size_t k = 0; k < level.tiles.size(); ++k) {
      starts.push_back(starts.back() + fields * size(level.tiles[k]));
    }
    return starts.back();
  }

  const Record& new_record(const Level& level, Channels<T> u) {
    if (recorded_ == records_.size()) records_.emplace_back();
    Record& record = records_[recorded_++];
    const size_t start = level.tiles.size() ? u.count * u.pitch : 0;
    record.start.grow(start);
    std::copy_n(u.bricks, start, record.start.data());
    const size_t states = place(level, 2 * u.count, ring_size, record.state_starts);
    record.bytes = states * sizeof(B) <= tape_bytes_ ? states * sizeof(B) : 0;
    tape_bytes_ -= record.bytes;
    record.states.grow(record.bytes / sizeof(B));
    return record;
  }

  // Calls visit(its number, tile, workspace).
  template <class Visit>
  void for_each_tile(const Level& level, Visit visit) {
    team_.for_each(level.tiles.size(), [&](int64_t k, int rank) {
      if (cancelled(images_)) return;
      Workspace<T> workspace(workspaces_ + rank * workspace_bricks_, workspace_bricks_);
      visit(k, level.tiles[k], workspace);
    });
  }

  const ChImages& images_;
  Team& team_;
  const bool records_all_;
  size_t tape_bytes_;
  size_t workspace_bricks_ = 0;  // for each thread
  B *workspaces_ = nullptr, *patches_ = nullptr;
  std::vector<size_t> patch_starts_;
  std::vector<double> by_scales_;  // by tile and channel
  std::vector<Record> records_;
  size_t recorded_ = 0;
};

}  // namespace ch::steady
