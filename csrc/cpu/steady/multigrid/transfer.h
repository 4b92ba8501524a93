// Restriction and prolongation between two levels of bricks, and their adjoints.
// torch_ch/_core/grid.py states them. Near walls, or if only one axis is halved, they go cell by
// cell.
#pragma once

#include "../plan/level.h"

namespace ch::steady {

template <class T>
class Transfer {
 public:
  using B = Brick<T>;

  Transfer(const Level& fine, const Level& coarse, Team& team)
      : fine_(fine), coarse_(coarse), team_(team) {}

  // The coarse bricks in `sites` become the means of their children.
  void restrict(const std::vector<Site>& sites, Channels<T> from, Channels<T> to) const {
    for_each_listed(sites, team_, [&, from, to](size_t entry) CH_LAMBDA {
      const Site site = sites[entry];
      const uint32_t i = coarse_.numbers[site];
      if (!is_regular(site, 2, 0)) {
        for (int c = 0; c < to.count; ++c) to[c][i].set(B{});
        return for_each_child(site, [&](int cell, size_t child, T share) {
          for (int c = 0; c < to.count; ++c) to[c][i][cell] += share * (*from[c])[child];
        });
      }
      const Children children = children_of(site);
      for (int c = 0; c < to.count; ++c) {
        const auto child = [&](int k) CH_LAMBDA {
          return children.inside(k, from[c][children.numbers[k]].get());
        };
        const B sum =
            pair_sums<kX>(pair_sums<kY>(child(0), child(2)), pair_sums<kY>(child(1), child(3)));
        to[c][i].set(children.share * sum);
      }
    });
  }

  // Adds to `fine`.
  void restrict_adjoint(const std::vector<Site>& sites, Channels<T> coarse,
                        Channels<T> fine) const {
    for_each_listed(sites, team_, [&, coarse, fine](size_t entry) CH_LAMBDA {
      const Site site = sites[entry];
      const uint32_t i = coarse_.numbers[site];
      if (!is_regular(site, 2, 0)) {
        return for_each_child(site, [&](int cell, size_t child, T share) {
          for (int c = 0; c < fine.count && child >= 16; ++c) {
            (*fine[c])[child] += share * coarse[c][i][cell];
          }
        });
      }
      const Children children = children_of(site);
      for (int c = 0; c < fine.count; ++c) {
        const auto add = [&](int k, B x) CH_LAMBDA {
          if (children.numbers[k]) fine[c][children.numbers[k]] += children.inside(k, x);
        };
        const B own = children.share * coarse[c][i].get();
        const B left = lines<kX, 0, 0, 1, 1>(own), right = lines<kX, 2, 2, 3, 3>(own);
        add(0, lines<kY, 0, 0, 1, 1>(left));
        add(1, lines<kY, 0, 0, 1, 1>(right));
        add(2, lines<kY, 2, 2, 3, 3>(left));
        add(3, lines<kY, 2, 2, 3, 3>(right));
      }
    });
  }

  // A later pass adds the interpolated `coarse` to the moving cells. In the first, every unknown
  // cell becomes that, and keeps of its own value only the share that dead parents leave.
  void prolong(Channels<T> coarse, Channels<T> fine, Pass pass) const {
    for_each_listed(fine_.unknown_sites, team_, [&, coarse, fine](size_t entry) CH_LAMBDA {
      const Site site = fine_.unknown_sites[entry];
      const Cells cells = interpolated_cells(site, pass);
      const uint32_t i = fine_.numbers[site];
      if (!cells) return;
      if (!is_regular(site, 1, 2)) {
        return for_each_parents(site, cells, pass, [&](int cell, T kept, auto for_each_parent) {
          for (int c = 0; c < fine.count; ++c) fine[c][i][cell] *= kept;
          for_each_parent([&](size_t parent, T weight) {
            for (int c = 0; c < fine.count; ++c) fine[c][i][cell] += weight * (*coarse[c])[parent];
          });
        });
      }
      const Window w = window_under(site);
      for (int c = 0; c < fine.count; ++c) {
        const auto parent = [&](int k) CH_LAMBDA { return coarse[c][w.numbers[k]].get(); };
        const B parents = shifted<kX>(w.is_odd[kX], shifted<kY>(w.is_odd[kY], parent(0), parent(2)),
                                      shifted<kY>(w.is_odd[kY], parent(1), parent(3)));
        const B value = interpolated<kY>(w, interpolated<kX>(w, parents));
        const B own = fine[c][i].get();
        fine[c][i].set(merged(cells, pass == kFirst ? value : own + value, own));
      }
    });
  }

  // Neighbouring bricks share their parents, so it runs on one thread.
  void prolong_adjoint(Channels<T> fine, Channels<T> coarse, Pass pass) const {
    const std::vector<Site>& parents = coarse_.visited(pass);
    for (size_t entry = 1; entry < parents.size(); ++entry) {
      for (int c = 0; c < coarse.count; ++c) coarse[c][coarse_.numbers[parents[entry]]].set(B{});
    }
    for (size_t entry = 1; entry < fine_.unknown_sites.size(); ++entry) {
      const Site site = fine_.unknown_sites[entry];
      const Cells cells = interpolated_cells(site, pass);
      const uint32_t i = fine_.numbers[site];
      if (!cells) continue;
      if (!is_regular(site, 1, 2)) {
        for_each_parents(site, cells, pass, [&](int cell, T kept, auto for_each_parent) {
          for_each_parent([&](size_t parent, T weight) {
            for (int c = 0; c < fine.count; ++c) (*coarse[c])[parent] += weight * fine[c][i][cell];
          });
          for (int c = 0; c < fine.count; ++c) fine[c][i][cell] *= kept;
        });
        continue;
      }
      const Window w = window_under(site);
      for (int c = 0; c < fine.count; ++c) {
        const B own = fine[c][i].get();
        const B window = interpolated_adjoint<kX>(w, interpolated_adjoint<kY>(w, own.only(cells)));
        const auto add = [&](int k, B column) CH_LAMBDA {
          coarse[c][w.numbers[k]] += shifted<kY>(!w.is_odd[kY], B{}, column);
          coarse[c][w.numbers[k + 2]] += shifted<kY>(!w.is_odd[kY], column, B{});
        };
        add(0, shifted<kX>(!w.is_odd[kX], B{}, window));
        add(1, shifted<kX>(!w.is_odd[kX], window, B{}));
        if (pass == kFirst) fine[c][i].set(own.only(~cells));
      }
    }
  }

 private:
  // Upper left, upper right, lower left and lower right.
  struct Children {
    uint32_t numbers[4];
    Cells live[4];
    B share;
    bool is_at_border;

    CH_INLINE B inside(int k, B x) const { return is_at_border ? x.only(live[k]) : x; }
  };

  // The 4 x 4 coarse cells that a fine brick lies between.
  struct Window {
    uint32_t numbers[4];  // of the bricks that hold them
    bool is_odd[2];       // the fine brick's place along each axis
    B far_weight[2];      // of each fine cell to its parent's neighbour, which a border may lack
  };

  template <Axis kAxis, int... kLine>
  static CH_INLINE B lines(B x) {
    return B::template lines<kAxis, kLine...>(x, x);
  }

  template <Axis kAxis>
  static CH_INLINE B pair_sums(B a, B b) {
    return B::template lines<kAxis, 0, 2, 4, 6>(a, b) + B::template lines<kAxis, 1, 3, 5, 7>(a, b);
  }

  template <Axis kAxis>
  static CH_INLINE B shifted(bool by_one, B a, B b) {
    return by_one ? from_next<kAxis>(a, b) : from_previous<kAxis>(a, b);
  }

  template <Axis kAxis>
  static CH_INLINE B interpolated(const Window& w, B window) {
    const B own = lines<kAxis, 1, 1, 2, 2>(window);
    return own + w.far_weight[kAxis] * (lines<kAxis, 0, 2, 1, 3>(window) - own);
  }

  template <Axis kAxis>
  static CH_INLINE B interpolated_adjoint(const Window& w, B x) {
    const B far = w.far_weight[kAxis] * x, own = x - far;
    return B::template lines<kAxis, 4, 0, 2, 4>(own, B{}) +
           B::template lines<kAxis, 4, 1, 3, 4>(own, B{}) + lines<kAxis, 0, 2, 1, 3>(far);
  }

  // The first of the 2 x 2 coarse bricks that hold all the parents of a fine one.
  CH_INLINE Site first_parent(Site site) const {
    const int down = fine_.down.halves(1), across = fine_.down.halves(2);
    return {(site.y - down) >> down, (site.x - across) >> across};
  }

  // A correction is zero but in moving cells.
  CH_INLINE Cells interpolated_cells(Site site, Pass pass) const {
    if (pass == kFirst) return fine_.unknown[site];
    const Cells *upper = coarse_.moving().at(first_parent(site)),
                *lower = upper + coarse_.moving().pitch();
    return upper[0] | upper[1] | lower[0] | lower[1] ? fine_.moving()[site] : 0;
  }

  // Whether both axes are halved, and no wall comes within `margin` fine cells of a brick that
  // covers `scale` fine ones along each.
  CH_INLINE bool is_regular(Site site, int scale, int margin) const {
    if (fine_.down.children() < 4) return false;
    const int side = scale * kSide, top = side * site.y, left = side * site.x;
    return !fine_.lattice.links || is_open(Rect{top, top + side, left, left + side}.grown(margin));
  }

  CH_OUTLINE bool is_open(Rect cells) const {
    const Lattice& lattice = fine_.lattice;
    cells = cells.within({0, lattice.size[1], 0, lattice.size[2]});
    uint8_t all = kOpen;
    for (int y = cells.top; y < cells.bottom; ++y) {
      for (int x = cells.left; x < cells.right; ++x) all &= lattice.links[lattice.index({0, y, x})];
    }
    return all == kOpen;
  }

  CH_INLINE Children children_of(Site site) const {
    const uint32_t* first = fine_.numbers.at({2 * site.y, 2 * site.x});
    const std::ptrdiff_t pitch = fine_.numbers.pitch();
    Children children{{first[0], first[1], first[pitch], first[pitch + 1]},
                      {kAllCells, kAllCells, kAllCells, kAllCells},
                      B::all(0.25),
                      false};
    const int rows = fine_.lattice.size[1] - 2 * kSide * site.y;
    const int columns = fine_.lattice.size[2] - 2 * kSide * site.x;
    if (min(rows, columns) >= 2 * kSide) return children;
    for (int k = 0; k < 4; ++k)
      children.live[k] = first_cells(rows - k / 2 * kSide, columns - k % 2 * kSide);
    children.is_at_border = true;
    // An only child has all.
    const B ones = B::all(1), halves = B::all(0.5);
    children.share = (ones - halves.only(first_cells(rows / 2, kSide))) *
                     (ones - halves.only(first_cells(kSide, columns / 2)));
    return children;
  }

  CH_INLINE Window window_under(Site site) const {
    const uint32_t *upper = coarse_.numbers.at(first_parent(site)),
                   *lower = upper + coarse_.numbers.pitch();
    const Place& size = fine_.lattice.size;
    Window window{{upper[0], upper[1], lower[0], lower[1]},
                  {site.y % 2 == 1, site.x % 2 == 1},
                  {B::all(0.25), B::all(0.25)}};
    if (site.y > 0 && site.x > 0 && min(size[1] - kSide * site.y, size[2] - kSide * site.x) > kSide)
      return window;
    // A last line lacks its far parent if its number is odd.
    const Cells rows =
        first_cells(((size[1] - 1) | 1) - kSide * site.y, kSide) & ~first_cells(!site.y, kSide);
    const Cells columns =
        first_cells(kSide, ((size[2] - 1) | 1) - kSide * site.x) & ~first_cells(kSide, !site.x);
    window.far_weight[kY] = window.far_weight[kY].only(rows);
    window.far_weight[kX] = window.far_weight[kX].only(columns);
    return window;
  }

  // Calls visit(coarse cell of the brick, its child among the fine values, the child's share).
  template <class Visit>
  CH_OUTLINE void for_each_child(Site site, Visit visit) const {
    for_each_cell(live_cells(coarse_.lattice, site), [&](int cell) {
      for (const auto [child, share] : fine_.down.children_of(place_of(site, cell))) {
        visit(cell, fine_.cell(child), share);
      }
    });
  }

  // Calls visit(cell, the share of its own value that it keeps, a loop over its parents).
  template <class Visit>
  CH_OUTLINE void for_each_parents(Site site, Cells cells, Pass pass, Visit visit) const {
    for_each_cell(cells, [&](int cell) {
      const TransferStencil parents = fine_.down.parents_of(place_of(site, cell));
      T kept = 1;
      for (const auto& parent : parents) kept -= (pass == kFirst) * parent.weight;
      visit(cell, kept, [&](auto use) {
        for (const auto& parent : parents) use(coarse_.cell(parent.cell), parent.weight);
      });
    });
  }

  const Level &fine_, &coarse_;
  Team& team_;
};

}  // namespace ch::steady
