// A cut is a list of clusters, and for each drawn point its place there: `of`.
"use strict";
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const NOISE = -1, UNLISTED = -2, SKIPPED = -3;

function make(tag, content = "", properties = {}) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...[content].flat());
  return node;
}

const exactly = (value) => (typeof value === "number" && value % 1 && Math.abs(value) < 1e-6 ? String(value)
  : value.toLocaleString("en", { maximumSignificantDigits: Number.isInteger(value) ? 21 : 15 }));
const written = (value) => (typeof value !== "number" ? value : value && Math.abs(value) < 1e-3 ? value.toPrecision(3)
  : value.toLocaleString("en", { maximumFractionDigits: Math.abs(value) < 1000 ? 4 : 2 }));

// A row's kept values under their names, without the blank ones.
const named = (values, most) => values.slice(0, most).flatMap((value, i) => (value ? [make("span", [make("small", `${data.kept[i]} `), value], { className: "value" }), " "] : []));

const counted = (count, noun) => `${written(count)} ${noun}${count === 1 ? "" : "s"}`;

// The flags of a command that leave the centers alone.
const otherFlags = (size) => `${size > 1 ? ` --min-cluster-size ${size}` : ""}${data.cut.flags}`;

// A line does not break inside a flag.
function showCommand(id, text) {
  element(id).replaceChildren(...text.split(/(--[a-z-]+(?: \w[\w.+-]{0,9}(?= |$))?)/).map((part, i) => (i % 2 ? make("span", part) : part)));
}

function unpacked(text, Type) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Type(bytes.buffer);
}

// Of a row, the page knows its place in the result's own cut, and its unit in all the others.
const points = { places: unpacked(data.points.places, Int16Array), units: unpacked(data.points.units, Int16Array) };

const ownCut = (() => {
  const own = data.own, xy = unpacked(own.xy, Float64Array), stability = own.facts.find(({ kind }) => kind === "stability");
  const clusters = own.label.map((label, i) => ({
    label, size: own.size[i], row: own.center_row[i], x: xy[2 * i], y: xy[2 * i + 1],
    profile: data.cards?.clusters[label], exemplars: own.exemplars[i], facts: own.facts.map((fact) => fact.values[i]), isUnstable: stability?.values[i] < data.doubtful,
    rings: (own.outlines[i] ?? []).map((ring) => unpacked(ring, Float64Array)),
  }));
  return { clusters, count: own.count, of: points.places, placeOf: (place) => place, facts: own.facts };
})();

const tree = data.tree && { ...data.tree, xy: unpacked(data.tree.xy, Float64Array), labels: unpacked(data.tree.labels, Int16Array) };

// The cut at a stop of each slider.
function cutAt(sensitivity, size) {
  const n = tree.size.length, start = (sensitivity * tree.sizes.length + size) * n, labels = tree.labels.subarray(start, start + n), members = [];
  for (const [unit, label] of labels.entries()) if (label !== NOISE) (members[label] ??= []).push(unit);
  const clusters = members.map((units, label) => {
    const [center, ...others] = units.sort((a, b) => tree.rho[b] - tree.rho[a] || tree.center_row[a] - tree.center_row[b]);
    others.sort((a, b) => tree.size[b] - tree.size[a]);
    return {
      label, size: units.reduce((sum, unit) => sum + tree.size[unit], 0), row: tree.center_row[center],
      x: tree.xy[2 * center], y: tree.xy[2 * center + 1], facts: [], rings: [],
      exemplars: [center, ...others.slice(0, 4)].map((unit) => tree.center_row[unit]),
    };
  });
  const placeOf = (place, unit) => (place === SKIPPED ? place : labels[unit]);
  return { clusters, count: clusters.length, of: points.units.map((unit) => labels[unit]), placeOf, facts: [] };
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
