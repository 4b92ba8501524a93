// "smooth": conjugate gradients, preconditioned by one cycle through the levels, in double.
// torch_ch/_steady/smooth.py states it.
#pragma once

#include <numeric>

#include "levels.h"

namespace ch::steady {

// All that does not depend on the precision of the levels.
class ConjugateGradients {
 public:
  ConjugateGradients(ChImages& images, const ChSmooth& constants, Team& team)
      : images_(images),
        team_(team),
        finest_steps_(chebyshev(constants.finest_steps, constants.finest_lowest)),
        coarser_steps_(chebyshev(constants.coarser_steps, constants.coarser_lowest)),
        tolerance_(images.pixel_type == kChFloat64 ? constants.float64_tolerance
                                                   : constants.float32_tolerance),
        constants_(constants) {}

 protected:
  using V = Doubles;
  using Field = Band<double>::Field;
  static constexpr int kLanes = Lanes<V>::kCount;

  struct Entry {
    uint32_t other;
    float weight;
  };

  // A sparse matrix between two bands, with a row for each of a field's values.
  struct Matrix {
    std::vector<size_t> starts;
    std::vector<Entry> entries;

    CH_INLINE V times(const Field& field, size_t vector) const {
      const double* x = field.at(0);
      V sums{};
      for (int lane = 0; lane < kLanes; ++lane) {
        const size_t row = vector * kLanes + lane;
        double sum = 0;
        for (size_t k = starts[row]; k < starts[row + 1]; ++k) {
          sum += entries[k].weight * x[entries[k].other];
        }
        sums[lane] = sum;
      }
      return sums;
    }
  };

  struct Stage {
    Band<double> band;
    Field source, left;
    Matrix up, down;  // from the next stage, and to it
    double scale;
  };

  Band<double>& finest() { return stages_[0].band; }
  Field& residual() { return stages_[0].source; }

  static void link(Stage& stage, const Band<double>& coarse, const Coarsening& transfer,
                   const uint8_t* movable, const uint8_t* coarse_movable) {
    const Lattice& lattice = transfer.fine();
    stage.scale = std::pow(transfer.coarse().finest() / lattice.finest(), 4) / transfer.children();
    Matrix &up = stage.up, &down = stage.down;
    up.starts.assign(1, 0);
    up.entries.clear();
    down.starts.assign(coarse.size() * kLanes + 2, 0);
    for (size_t k = 0; k < stage.band.size(); ++k) {
      const size_t cell = stage.band.cell_of(k);
      Place place = lattice.place(cell);
      for (int lane = 0; lane < kLanes; ++lane, ++place[2]) {
        if (place[2] < lattice.size[2] && movable[cell + lane]) {
          for (const auto [parent, weight] : transfer.parents_of(place)) {
            if (!coarse_movable[parent]) continue;
            const auto position = static_cast<uint32_t>(coarse.position(parent));
            up.entries.push_back({position, weight});
            ++down.starts[position + 2];
          }
        }
        up.starts.push_back(up.entries.size());
      }
    }
    // A counting sort transposes it.
    std::partial_sum(down.starts.begin(), down.starts.end(), down.starts.begin());
    down.entries.resize(up.entries.size());
    for (size_t row = 0; row + 1 < up.starts.size(); ++row) {
      for (size_t k = up.starts[row]; k < up.starts[row + 1]; ++k) {
        const Entry& entry = up.entries[k];
        down.entries[down.starts[entry.other + 1]++] = {static_cast<uint32_t>(row), entry.weight};
      }
    }
  }

  // From a stage's source to its band's u.
  void cycle(int depth) {
    Stage& stage = stages_[depth];
    Band<double>& band = stage.band;
    const auto& steps = depth == 0 ? finest_steps_ : coarser_steps_;
    band.relax_from_zero(steps, stage.source);
    if (depth + 1 < count_) {
      Stage& next = stages_[depth + 1];
      band.apply(band.u,
                 [&](size_t k, V product) { stage.left.set(k, stage.source.get(k) - product); });
      next.band.for_each(
          [&](size_t k) { next.source.set(k, stage.scale * stage.down.times(stage.left, k)); });
      cycle(depth + 1);
      band.for_each(
          [&](size_t k) { band.u.set(k, band.u.get(k) + stage.up.times(next.band.u, k)); });
    }
    band.relax(steps, &stage.source);
  }

  struct Measures {
    double dot = 0, largest = 0;  // of two fields, and of the first
  };

  Measures measure(const Field& a, const Field& b) {
    parts_.assign(finest().tasks(), {});
    finest().for_each_task([&](size_t task, size_t begin, size_t end) {
      V dot{}, largest{};
      for (size_t k = begin; k < end; ++k) {
        dot += a.get(k) * b.get(k);
        largest = Lanes<V>::max_magnitude(largest, a.get(k));
      }
      for (int lane = 0; lane < kLanes; ++lane) {
        parts_[task] = {parts_[task].dot + dot[lane], max(parts_[task].largest, largest[lane])};
      }
    });
    Measures all;
    for (const Measures& part : parts_) all = {all.dot + part.dot, max(all.largest, part.largest)};
    return all;
  }

  // From the residual, which it uses up, to the solution. Returns false if it gives up, as it
  // may among walls.
  bool invert(double tolerance, bool walled) {
    Band<double>& band = finest();
    const Field &r = residual(), &product = stages_[0].left;
    solution_.assign_zeros(band.size());
    direction_.assign_zeros(band.size());
    const double unit = measure(r, r).largest;
    if (!(unit > 0)) return true;
    band.for_each([&](size_t k) { r.set(k, r.get(k) / unit); });
    double before = 1, last_change = 0;
    for (int iteration = 0; !cancelled(images_); ++iteration) {
      if (walled && iteration == constants_.most_walled_iterations) return false;
      if (iteration == constants_.most_iterations) {
        note(images_, kChUnsettled);
        break;
      }
      cycle(0);
      const auto [energy, estimate] = measure(band.u, r);
      const double wanted = tolerance * measure(solution_, solution_).largest;
      if (!(energy > 0 && max(estimate, last_change) > wanted)) break;
      const double kept = energy / before;
      band.for_each([&](size_t k) { direction_.set(k, band.u.get(k) + kept * direction_.get(k)); });
      band.apply(direction_, [&](size_t k, V x) { product.set(k, band.where_movable(k, x)); });
      const Measures along = measure(direction_, product);
      const double step = energy / along.dot;
      if (walled && step < constants_.shortest_walled_step) return false;
      band.for_each([&](size_t k) {
        solution_.set(k, solution_.get(k) + step * direction_.get(k));
        r.set(k, r.get(k) - step * product.get(k));
      });
      before = energy;
      last_change = step * along.largest;
    }
    band.for_each([&](size_t k) { solution_.set(k, unit * solution_.get(k)); });
    return true;
  }

  ChImages& images_;
  Team& team_;
  const std::vector<ChebyshevStep> finest_steps_, coarser_steps_;
  const double tolerance_;
  const ChSmooth& constants_;
  std::deque<Stage> stages_;
  int count_ = 0;
  Field solution_, direction_;
  std::vector<Measures> parts_;
};

template <class T>
class Smooth final : ConjugateGradients {
 public:
  using ConjugateGradients::ConjugateGradients;

  // Each returns false if it gives up.
  bool solve(DenseLevels<T>& levels, bool walled) {
    build(levels);
    first_pass(levels, [](int) {});
    const Band<double>& band = finest();
    band.read(levels[0].u, band.u);
    band.apply(band.u,
               [&](size_t k, V product) { residual().set(k, band.where_movable(k, product)); });
    if (!invert(tolerance_, walled)) return false;
    band.for_each([&](size_t k) {
      band.write(levels[0].u, k,
                 [&](V start) { return band.where_movable(k, start - solution_.get(k), start); });
    });
    return true;
  }

  bool solve_adjoint(DenseLevels<T>& levels, bool walled) {
    const Band<double>& band = finest();
    band.read(levels[0].u, residual());
    band.for_each([&](size_t k) { residual().set(k, band.where_movable(k, residual().get(k))); });
    if (!invert(tolerance_ / 10, walled)) return false;
    band.apply(solution_, [&](size_t k, V product) {
      band.write(levels[0].u, k, [&](V grad) {
        return grad - product - band.where_movable(k, grad - product);  // the start does not matter
      });
    });
    return true;
  }

 private:
  void build(DenseLevels<T>& levels) {
    count_ = levels.last();
    while (static_cast<int>(stages_.size()) < count_) stages_.emplace_back();
    for (int depth = 0; depth < count_; ++depth) {
      Stage& stage = stages_[depth];
      stage.band.build(levels[depth].lattice, levels[depth].movable, 0, team_);
      stage.source.assign_zeros(stage.band.size());
      stage.left.assign_zeros(stage.band.size());
    }
    for (int depth = 0; depth + 1 < count_; ++depth) {
      link(stages_[depth], stages_[depth + 1].band, levels[depth].down, levels[depth].movable,
           levels[depth + 1].movable);
    }
  }
};

}  // namespace ch::steady
