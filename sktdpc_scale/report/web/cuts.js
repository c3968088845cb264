// A cut is a list of clusters, and for each sampled point its place there: `of`.
"use strict";
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const NOISE = -1;

// A line does not break inside a flag.
function showCommand(id, text) {
  const flag = (textContent) => Object.assign(document.createElement("span"), { textContent });
  element(id).replaceChildren(...text.split(/(--[a-z-]+)/).map((part, i) => (i % 2 ? flag(part) : part)));
}

function unpacked(text, Type) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Type(bytes.buffer);
}

const ownCut = (() => {
  const own = data.own, xy = unpacked(own.xy, Float64Array);
  const clusters = own.label.map((label, i) => ({
    label, size: own.size[i], row: own.center_row[i], x: xy[2 * i], y: xy[2 * i + 1],
    exemplars: own.exemplars[i], facts: own.facts.map((fact) => fact.values[i]),
    rings: (own.outlines[i] ?? []).map((ring) => unpacked(ring, Float64Array)),
  }));
  return { clusters, count: own.count, of: unpacked(own.of, Int16Array), facts: own.facts.map((fact) => fact.name) };
})();

const tree = data.tree && {
  ...data.tree, xy: unpacked(data.tree.xy, Float64Array), of: unpacked(data.tree.of, Int16Array),
  owners: unpacked(data.tree.owners, Uint16Array),
};

// The cut at a stop of each slider. Noise stays what it is in the result.
function cutAt(sensitivity, size) {
  const n = tree.size.length, start = (sensitivity * tree.sizes.length + size) * n, groups = new Map();
  const denser = (a, b) => tree.rho[b] - tree.rho[a] || tree.center_row[a] - tree.center_row[b];
  for (let leaf = 0; leaf < n; leaf++) {
    const owner = tree.owners[start + leaf];
    if (!groups.has(owner)) groups.set(owner, []);
    groups.get(owner).push(leaf);
  }
  const gamma = (leaf) => tree.rho[leaf] * tree.delta[leaf];
  const members = [...groups.values()].map((leaves) => leaves.sort(denser));
  members.sort(([a], [b]) => gamma(b) - gamma(a) || denser(a, b));
  const places = new Int16Array(n);
  const clusters = members.map((leaves, label) => {
    const [center, ...others] = leaves;
    for (const leaf of leaves) places[leaf] = label;
    others.sort((a, b) => tree.size[b] - tree.size[a]);
    return {
      label, size: leaves.reduce((sum, leaf) => sum + tree.size[leaf], 0), row: tree.center_row[center],
      x: tree.xy[2 * center], y: tree.xy[2 * center + 1], facts: [], rings: [],
      exemplars: [center, ...others.slice(0, 4)].map((leaf) => tree.center_row[leaf]),
    };
  });
  const of = tree.of.map((leaf, i) => (ownCut.of[i] === NOISE ? NOISE : places[leaf]));
  return { clusters, count: clusters.length, of, facts: [] };
}

// How much each pair of clusters meets, on a coarse, a middle and a fine grid over points in [0, 1].
function meetings(cut, xs, ys) {
  const near = cut.clusters.map(() => new Map());
  for (const side of [24, 100, 400]) {
    const grid = new Int16Array((side + 2) ** 2).fill(NOISE);
    const note = (a, b) => {
      if (a === b || a < 0 || b < 0) return;
      near[a].set(b, (near[a].get(b) ?? 0) + side);
      near[b].set(a, (near[b].get(a) ?? 0) + side);
    };
    for (let i = 0; i < xs.length; i++) {
      if (cut.of[i] >= 0) grid[Math.floor(ys[i] * side) * (side + 2) + Math.floor(xs[i] * side) + 1] = cut.of[i];
    }
    for (let cell = 0; cell < grid.length - side - 3; cell++) {
      for (const step of [1, side + 1, side + 2, side + 3]) note(grid[cell], grid[cell + step]);
    }
  }
  return near;
}

// Large clusters choose first. Each avoids its neighbours' colours, and else keeps the one it had.
const lastColors = new Map();
function paint(cut, xs, ys) {
  const near = meetings(cut, xs, ys), n = data.colors.length;
  const order = [...cut.clusters.keys()].sort((a, b) => cut.clusters[b].size - cut.clusters[a].size);
  const chosen = [];
  for (const [rank, place] of order.entries()) {
    const cluster = cut.clusters[place], liked = lastColors.get(cluster.row) ?? rank % n;
    const clash = data.colors.map((_, color) => ((color - liked + n) % n) / n);
    for (const [other, weight] of near[place]) if (other in chosen) clash[chosen[other]] += weight;
    chosen[place] = clash.indexOf(Math.min(...clash));
    lastColors.set(cluster.row, chosen[place]);
    cluster.color = data.colors[chosen[place]];
  }
}
