// The textured preset's rounds: surveys a batch, and shares out the tiles that have damage.
//
// Each round lowers the energy of the patches under Gaussian models, as in non-local Bayes. Read:
//   1. picture.h, region.h   the pixels, and what one tile reads of them
//   2. search.h              the patches that are similar to a damaged one
//   3. model.h, factor.h     their Gaussian, and its Cholesky factor
//   4. energy.h              the quadratic energy, and Chebyshev's steps on it
#include <memory>

#include "energy.h"

namespace ch::textured {
namespace {

template <class T>
void run_rounds(const ChImages& images, ChTexture& texture, std::vector<Picture<T>>& pictures,
                Team& team) {
  std::vector<std::pair<Picture<T>*, Box>> tiles;
  for (Picture<T>& picture : pictures) {
    for (const Box& tile : picture.damaged_tiles) tiles.push_back({&picture, tile});
  }
  __atomic_store_n(&texture.total, tiles.size() * texture.round_count, __ATOMIC_RELAXED);
  std::vector<std::unique_ptr<Energy<T>>> workers(team.size());
  for (int round = 0; round < texture.round_count && !cancelled(images); ++round) {
    team.for_each(tiles.size(), [&](int64_t k, int rank) {
      if (cancelled(images)) return;
      if (!workers[rank]) workers[rank] = std::make_unique<Energy<T>>(texture.patches);
      workers[rank]->run(*tiles[k].first, tiles[k].second, texture.rounds[round], round % 2);
      __atomic_fetch_add(&texture.done, 1, __ATOMIC_RELAXED);
    });
  }
}

template <class Pixel, class T>
void write_channel(const Picture<T>& picture, const Channel<T>& channel, int parity, Pixel* to) {
  const auto* from = static_cast<const Pixel*>(channel.pixels);
  std::copy_n(from, picture.whole.bottom * picture.whole.right, to);
  if (picture.damaged_tiles.empty() || channel.scale == 0) return;
  for (int64_t y = 0; y < picture.whole.bottom; ++y) {
    picture.for_each_damaged(channel, y, picture.whole, [&](int64_t x, int64_t place) {
      const int64_t at = y * picture.whole.right + x;
      const T change = channel.changes[parity][place] / channel.scale;
      if (change == 0) return;
      to[at] =
          to_pixel<Pixel>(min(max(from[at] + change, channel.bounds.low), channel.bounds.high));
    });
  }
}

template <class Pixel, class T = Working<Pixel>>
void texture_images(ChImages& images, ChTexture& texture) {
  Team team(images.threads);
  const auto surveys = survey<Pixel>(images, team, false);
  if (surveys.empty()) return;
  const int64_t cells = cells_of(images), channels = texture.channels;
  std::vector<Picture<T>> pictures(images.count / channels);
  team.for_each(pictures.size(), [&](int64_t k, int) {
    Picture<T>& picture = pictures[k];
    picture = {{0, 0, images.size[1], images.size[2]}, texture.patches.tile, sizeof(Pixel), {}, {}};
    bool two_valued = texture.spares_two_tones;
    for (int64_t image = k * channels; image < (k + 1) * channels; ++image) {
      const PixelView<Pixel> plane(images, image);
      const Interval<T> own = surveys[image].own_range();
      const double half = own.high / 2 - own.low / 2, most = std::numeric_limits<T>::max();
      const T scale = half > 0 ? min(texture.patches.span / 2 / half, most) : 0;
      picture.channels.push_back(
          {plane.pixels, plane.mask, plane.ignore, scale, surveys[image].range(images), {}, {}});
      two_valued = two_valued && is_two_valued(plane, cells, surveys[image]);
    }
    if (!two_valued && texture.round_count) picture.index_damage();
  });
  run_rounds(images, texture, pictures, team);
  team.for_each(images.count, [&](int64_t image, int) {
    const Picture<T>& picture = pictures[image / channels];
    write_channel(picture, picture.channels[image % channels], texture.round_count % 2,
                  static_cast<Pixel*>(images.result) + image * cells);
  });
}

}  // namespace
}  // namespace ch::textured

CH_EXPORT int32_t ch_texture(ChImages* images, ChTexture* texture) {
  return ch::guarded([=] {
    ch::with_pixel_type(*images, [=](auto pixel) {
      ch::textured::texture_images<decltype(pixel)>(*images, *texture);
    });
  });
}
