// "steered" and "joint" on a plane: from pixels to pixels, or from the result's gradient to theirs.
// torch_ch/_steady/tensor_fill.py states it.
#pragma once

#include "job.h"
#include "multigrid/multigrid.h"
#include "pixels/picture.h"

namespace ch::steady {

// It works in T, which may be wider than the pixels need.
template <class T>
class PictureFiller final : public Filler {
 public:
  PictureFiller(ChImages& images, const ChFill& fill, Team& team)
      : images_(images),
        fill_(fill),
        team_(team),
        passes_(images, fill),
        plan_(fill, team),
        multigrid_(images, fill, plan_, team) {}

  void run(const Job& job) override {
    tones_.clear();
    for (int c = 0; c < job.count; ++c) {
      tones_.emplace_back(job.known[c], job.two_valued[c], images_, fill_);
    }
    if (job.known[0].blank()) return write_unreached(job, nullptr);
    if (std::exchange(planned_, job.damage.version) != job.damage.version) {
      plan_.build(lattice_of(images_, fill_), job.damage.damaged, job.damage.ignored);
    }
    if (plan_.walls() && plan_.walls()->cuts_off()) {
      note(images_, kChCutOff);
      write_unreached(job, plan_.walls()->reached());
    }
    if (plan_.last() == 0) return;

    const Picture<T> picture(images_, job.first, plan_[0], team_);
    multigrid_.scales.assign(job.scales.begin(), job.scales.end());
    multigrid_.open();
    read_start(picture, job.unit);
    passes_.solve(multigrid_);
    if (fill_.grad_result) {
      return with_working_type([&](auto value) { write_gradients<decltype(value)>(picture, job); });
    }
    const auto toned = [tones = tones_.data(), unit = static_cast<T>(1 / job.unit)](int c, V x)
                           CH_LAMBDA { return tones[c](x * unit); };
    with_stored_type(images_.result, [&](auto* result) {
      picture.write_damage(multigrid_.finest(), result, toned);
    });
  }

 private:
  using B = Brick<T>;
  using V = Vector<T>;

  // Calls use(the array as pixels). T is never narrower than they are.
  template <class Use>
  void with_stored_type(const void* array, Use use) const {
    with_format(images_.pixel_type, [&](auto format) {
      using Format = decltype(format);
      if constexpr (sizeof(typename Format::Pixel) <= sizeof(T)) {
        use(static_cast<typename Format::Type*>(const_cast<void*>(array)));
      }
    });
  }

  // That of the guess and the gradients.
  template <class Use>
  void with_working_type(Use use) const {
    with_pixel_type(images_, [&](auto pixel) {
      if constexpr (sizeof(pixel) <= sizeof(T)) use(Working<decltype(pixel)>{});
    });
  }

  auto values_of(int channel) const {
    return [&level = plan_[0], &field = *multigrid_.finest()[channel]](size_t cell) -> T& {
      return field[level.cell(cell)];
    };
  }

  void write_unreached(const Job& job, const uint8_t* reached) const {
    for (int c = 0; c < job.count; ++c) {
      steady::write_unreached(images_, fill_, job.first + c, job.damage.damaged, reached,
                              tones_[c].blank);
    }
  }

  void read_start(const Picture<T>& picture, T unit) const {
    const Channels<T> u = multigrid_.finest();
    const Level& level = plan_[0];
    with_stored_type(images_.pixels,
                     [&](const auto* pixels) { picture.read_known(pixels, unit, u); });
    if (fill_.guess) {
      with_working_type([&](auto value) {
        const auto* guess = static_cast<const decltype(value)*>(fill_.guess);
        for_each_listed(level.damaged, team_, [&](size_t k) {
          const Site site = level.damaged[k];
          for (int c = 0; c < u.count; ++c) {
            u[c][level.numbers[site]] += unit * picture.damaged_values(guess, c, site);
          }
        });
      });
    } else if (plan_.walls()) {
      team_.for_each(u.count, [&](int64_t c, int) { plan_.walls()->peel(values_of(c)); });
    }
  }

  // The fill scales with the pixels, so its gradient needs no unit.
  template <class Value>
  void write_gradients(const Picture<T>& picture, const Job& job) {
    const Channels<T> u = multigrid_.finest();
    team_.for_each(u.count, [&](int64_t c, int) {
      const auto* grad = static_cast<const Value*>(fill_.grad_result);
      const Tones<T> tones = tones_[c];
      const T unit = 1 / job.unit;
      B by_low{}, by_high{};
      for (size_t i = 1; i < u.pitch; ++i) {
        const Site site = plan_[0].stored[i];
        B own{};
        if (plan_[0].unknown[site]) {
          own = picture.damaged_values(grad, c, site);
          for (int k = 0; k < B::kVectors; ++k) {
            own.vector(k) = tones.adjoint(u[c][i].vector(k) * unit, own.vector(k), by_low.vector(k),
                                          by_high.vector(k));
          }
        }
        u[c][i].set(own);
      }
      job.by_ranges[c] = tones.by_known_range(by_low.sum(), by_high.sum());
    });
    multigrid_.width = 0;
    for (int c = 0; c < u.count; ++c) {
      multigrid_.width = max(multigrid_.width, job.known[c].own_range().half() * job.unit * 2);
    }
    passes_.solve_adjoint(multigrid_);
    if (fill_.guess) {
      picture.write_damage(u, static_cast<Value*>(fill_.grad_guess),
                           [](int, V x) CH_LAMBDA { return x; });
    } else if (plan_.walls()) {
      team_.for_each(u.count, [&](int64_t c, int) { plan_.walls()->peel_adjoint(values_of(c)); });
    }
    picture.add_to_known(u, static_cast<Value*>(fill_.grad_pixels));
    // A channel's scale is inversely proportional to its range.
    for (int c = 0; c < u.count && u.count > 1; ++c) {
      if (job.scales[c] == 0) continue;
      const double by_width =
          -multigrid_.by_scales[c] / job.unit / 2 / job.known[c].own_range().half();
      job.by_ranges[c].low -= by_width;
      job.by_ranges[c].high += by_width;
    }
  }

  ChImages& images_;
  const ChFill& fill_;
  Team& team_;
  const Passes passes_;
  MaskPlan<T> plan_;
  int64_t planned_ = 0;  // the version of the damage
  Multigrid<T> multigrid_;
  std::vector<Tones<T>> tones_;
};

}  // namespace ch::steady
