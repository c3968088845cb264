// The map. Points are written straight into pixels, which is quick with or without a graphics card.
const map = (() => {
  const canvas = element("map"), context = canvas.getContext("2d"), layer = make("canvas"), still = make("canvas");
  const { origin, unit, on_globe: onGlobe, equal_axes: equalAxes, axes, cell, goes_down: goesDown } = data.map;
  const given = unpacked(data.map.xy, Float32Array), n = given.length / 2;
  const xs = Float64Array.from({ length: n }, (_, i) => origin[0] + unit * given[2 * i]);
  const ys = Float64Array.from({ length: n }, (_, i) => origin[1] + unit * given[2 * i + 1]);
  const RADIANS = Math.PI / 180, METRES = 111195; // In a degree.

  const MOST_MARKED = 300;
  const MARGINS = [onGlobe ? 60 : 90, 84], FILL = 0.9; // For the controls and the axes.

  // Mercator, as street tiles are, unless there are points too near a pole for it.
  const mercator = onGlobe && ys.every((y) => Math.abs(y) < 84);
  const north = (y) => (mercator ? Math.asinh(Math.tan(Math.max(-89, Math.min(89, y)) * RADIANS)) / RADIANS : y);
  const latitude = (y) => (mercator ? Math.atan(Math.sinh(y * RADIANS)) / RADIANS : y);
  // Points around longitude 180 are shown together.
  const pacific = onGlobe && xs.every((x) => Math.abs(x) > 60) && xs.some((x) => x < -150) && xs.some((x) => x > 150);
  const east = (x) => (pacific && x < 0 ? x + 360 : x);
  for (let i = 0; i < n; i++) [xs[i], ys[i]] = [east(xs[i]), north(ys[i])];
  const borders = data.borders && Float64Array.from(unpacked(data.borders, Int16Array),
    (value, i) => (value === -32768 ? NaN : i % 2 ? north(value / 100) : value / 100));

  // The range of some values without a few far ones.
  function range(values, share = 0.002) {
    const sorted = values.slice().sort(), few = Math.floor(sorted.length * share);
    const low = sorted[few], high = sorted.at(-1 - few), room = (high - low) / 4;
    return [Math.max(sorted[0], low - room), Math.min(sorted.at(-1), high + room)];
  }

  // What holds most of the points, and most of each cluster with its center, however small it is.
  function extent({ clusters, of }) {
    if (cell) return [xs, ys].map((values) => range(values, 0));
    return [xs, ys].map((values, axis) => {
      const members = new Map();
      for (let i = 0; i < n; i++) if (of[i] !== NOISE) (members.get(of[i]) ?? members.set(of[i], []).get(of[i])).push(values[i]);
      const ends = [...members].flatMap(([place, own]) => range(Float64Array.from(own), place === UNLISTED ? 0 : 0.05));
      const centers = clusters.map(({ x, y }) => (axis ? north(y) : east(x))).filter(Number.isFinite);
      return range(Float64Array.from([...range(values), ...ends, ...centers]), 0);
    });
  }
  const whole = extent(ownCut);
  const spans = whole.map(([low, high]) => high - low || Math.max(...whole.map(([a, b]) => b - a)) || 1);
  const shares = [xs, ys].map((values, axis) => values.map((value) => Math.max(0, Math.min(0.999,
    (value - whole[axis][0]) / (equalAxes ? Math.max(...spans) : spans[axis])))));

  let cut, picked = null, pointed = null, marked = [], view, size, ratio, waiting = false;
  const toX = (x) => (x - view.x) * view.kx + size[0] / 2, toY = (y) => (view.y - y) * view.ky + size[1] / 2;
  const fromX = (x) => view.x + (x - size[0] / 2) / view.kx, fromY = (y) => view.y - (y - size[1] / 2) / view.ky;
  // The globe repeats to the east and the west.
  const turns = () => (onGlobe ? [-360, 0, 360].filter((turn) => toX(turn + 180) > 0 && toX(turn - 180) < size[0]) : [0]);
  const nearestX = (x) => toX(onGlobe ? x + 360 * Math.round((view.x - x) / 360) : x);

  // The height of the map that a card lies over.
  function covered() {
    const card = element("card");
    return card.hidden || getComputedStyle(card).position !== "absolute" ? 0 : card.offsetTop + card.offsetHeight;
  }

  function fit(ranges, fill) {
    const room = [size[0] - MARGINS[0], size[1] - MARGINS[1] - covered()];
    let [kx, ky] = ranges.map(([low, high], axis) => (fill * Math.max(20, room[axis])) / (high - low || spans[axis] / 50));
    if (equalAxes) kx = ky = Math.min(kx, ky);
    const [x, y] = ranges.map(([low, high]) => (low + high) / 2);
    view = { x, y: y + covered() / 2 / ky, kx, ky };
    redraw();
  }

  function fitAll() {
    fit(cut && cut !== ownCut ? extent(cut) : whole, FILL);
    view.isWhole = true;
  }

  function goTo(place, point) {
    pointed = point;
    const [ownXs, ownYs] = [xs, ys].map((values) => values.filter((_, i) => cut.of[i] === place));
    const center = [east(cut.clusters[place].x), north(cut.clusters[place].y)];
    const ranges = ownXs.length ? [range(ownXs, 0.05), range(ownYs, 0.05)] : center.map((value) => [value, value]);
    for (const [axis, values] of point === null ? [] : [xs, ys].entries()) {
      ranges[axis] = [Math.min(ranges[axis][0], values[point]), Math.max(ranges[axis][1], values[point])];
    }
    const isSmall = ranges.every(([low, high], axis) => high - low < 0.4 * spans[axis]);
    if (isSmall) fit(ranges, axes[0] ? 0.45 : 0.3); else fitAll();
  }

  function zoom(factor, [x, y] = size.map((length) => length / 2)) {
    const out = (view.kx * spans[0]) / size[0];
    factor = Math.max(Math.min(1, onGlobe ? size[0] / 500 / view.kx : 0.01 / out), Math.min(factor, 1e7 / out));
    const [atX, atY] = [fromX(x), fromY(y)];
    view = { x: atX + (view.x - atX) / factor, y: atY + (view.y - atY) / factor, kx: view.kx * factor, ky: view.ky * factor };
    redraw();
  }

  const tiles = new Map();
  function drawStreets() {
    const level = Math.max(0, Math.min(19, Math.round(Math.log2((view.kx * 360) / 256)))), count = 2 ** level, step = 360 / count;
    const rows = [0, size[1]].map((y) => Math.max(0, Math.min(count - 1, Math.floor((180 - fromY(y)) / step))));
    context.globalAlpha = 0.55;
    for (let column = Math.floor((fromX(0) + 180) / step); toX(column * step - 180) < size[0]; column++) {
      for (let row = rows[0]; row <= rows[1]; row++) {
        const url = `https://tile.openstreetmap.org/${level}/${((column % count) + count) % count}/${row}.png`;
        if (!tiles.has(url)) tiles.set(url, Object.assign(new Image(), { onload: redraw, referrerPolicy: "origin", src: url }));
        if (tiles.get(url).naturalWidth) {
          context.drawImage(tiles.get(url), toX(column * step - 180), toY(180 - row * step), step * view.kx, step * view.ky);
        }
      }
    }
    context.globalAlpha = 1;
  }

  // Lines through x, y, x, y, ..., with NaN for a break. Steps of under a pixel are left out.
  function stroke(lines, up, color, width) {
    context.beginPath();
    for (const turn of turns()) {
      for (const line of lines) {
        let lastX = NaN, lastY = NaN;
        for (let i = 0; i < line.length; i += 2) {
          const x = toX(line[i] + turn), y = toY(up(line[i + 1]));
          if (Math.abs(x - lastX) + Math.abs(y - lastY) < 1.5 && i + 2 < line.length) continue;
          const hidden = Math.max(x, lastX) < 0 || Math.min(x, lastX) > size[0] || Math.max(y, lastY) < 0 || Math.min(y, lastY) > size[1];
          if (hidden || Number.isNaN(lastX)) context.moveTo(x, y); else context.lineTo(x, y);
          [lastX, lastY] = [x, y];
        }
      }
    }
    Object.assign(context, { strokeStyle: color, lineWidth: width, lineJoin: "round" }).stroke();
  }

  const pixel = (color, alpha) => (alpha << 24) | parseInt(color.slice(5, 7) + color.slice(3, 5) + color.slice(1, 3), 16);

  function drawPoints() {
    const { width, height } = canvas, image = new ImageData(width, height), pixels = new Int32Array(image.data.buffer);
    const alpha = (place) => (picked === null || place === picked ? 255 : 70);
    const colors = [pixel("#777777", alpha(-2)), pixel("#999999", 70), ...cut.clusters.map(({ color }, place) => pixel(color, alpha(place)))];
    const pale = colors.map((color, i) => (cut.clusters[i - 2]?.isUnstable ? (color & 0xffffff) | (alpha(i - 2) / 6 << 24) : color));
    const px = new Float32Array(n), py = new Float32Array(n), stripe = 3 * ratio;
    const around = 360 * view.kx * ratio, shifts = onGlobe && around < width ? [-around, 0, around] : [0];
    let visible = 0;
    for (let i = 0; i < n; i++) {
      px[i] = nearestX(xs[i]) * ratio;
      py[i] = toY(ys[i]) * ratio;
      visible += px[i] >= 0 && px[i] < width && py[i] >= 0 && py[i] < height;
    }
    const radius = ratio * Math.max(0.6, Math.min(3.2, 0.22 * Math.sqrt((size[0] * size[1]) / (visible + 1))));
    const reach = Math.floor(radius), disc = [];
    for (let y = -reach; y <= reach; y++) {
      for (let x = -reach; x <= reach; x++) if (x * x + y * y <= radius * radius + 0.3) disc.push(y * width + x);
    }
    // A raster's cells are rectangles, which overlap a little so that rounding leaves no seam.
    const half = cell && [view.kx, view.ky].map((k, axis) => 0.501 * cell[axis] * k * ratio + 0.01);
    const put = (to, color, other) => { pixels[to] = other !== color && (((to % width) + to / width) / stripe) & 1 ? other : color; };
    // Noise lies underneath, and the picked cluster on top.
    for (let depth = 0; depth < (picked === null ? 2 : 3); depth++) {
      for (const shift of shifts) {
        for (let i = 0; i < n; i++) {
          const place = cut.of[i], x = px[i] + shift, y = py[i];
          if ((place === picked ? 2 : +(place !== NOISE)) !== depth) continue;
          const color = colors[place + 2], other = pale[place + 2];
          if (cell) {
            const [left, right] = [Math.max(0, Math.round(x - half[0])), Math.min(width, Math.round(x + half[0]))];
            for (let line = Math.max(0, Math.round(y - half[1])); line < Math.min(height, Math.round(y + half[1])); line++) {
              for (let to = line * width + left; to < line * width + right; to++) put(to, color, other);
            }
          } else if (x >= reach && x < width - reach && y >= reach && y < height - reach) {
            const at = Math.floor(y) * width + Math.floor(x);
            for (let j = 0; j < disc.length; j++) put(at + disc[j], color, other);
          }
        }
      }
    }
    layer.getContext("2d").putImageData(image, 0, 0);
    context.drawImage(layer, 0, 0, ...size);
  }

  // Hollow, and only where there is room, so that they hide nothing.
  function drawCenters() {
    const taken = new Set(), largest = [...cut.clusters].sort((a, b) => b.size - a.size);
    Object.assign(context, { font: "600 11px system-ui, sans-serif", textAlign: "left", fillStyle: "#111" });
    for (const cluster of picked === null ? largest : [cut.clusters[picked]]) {
      const x = nearestX(cluster.x), y = toY(north(cluster.y)), spot = [Math.floor(x / 30), Math.floor(y / 18)];
      if (!(x > 0 && x < size[0] && y > 0 && y < size[1]) || taken.has(String(spot)) || taken.size > 900) continue;
      for (const dx of [-1, 0, 1]) for (const dy of [-1, 0, 1]) taken.add(String([spot[0] + dx, spot[1] + dy]));
      context.beginPath();
      context.arc(x, y, 3.5, 0, 7);
      Object.assign(context, { strokeStyle: "#111", lineWidth: 1 }).stroke();
      Object.assign(context, { strokeStyle: "#fffc", lineWidth: 2.5 }).strokeText(cluster.label, x + 5, y - 4);
      context.fillText(cluster.label, x + 5, y - 4);
    }
  }

  function ring(point, radius, lineWidth) {
    context.beginPath();
    context.arc(nearestX(xs[point]), toY(ys[point]), radius, 0, 7);
    Object.assign(context, { strokeStyle: "#fff", lineWidth: lineWidth + 2 }).stroke();
    Object.assign(context, { strokeStyle: "#111", lineWidth }).stroke();
  }

  // The values of the point under the mouse or the finger, beside it and within the map.
  function drawTip() {
    const tip = element("tip"), [x, y] = [nearestX(xs[pointed]), toY(ys[pointed])], found = pointed !== null && texts.valuesOf(pointed);
    tip.hidden = !(found && x >= 0 && x <= size[0] && y >= 0 && y <= size[1]);
    if (tip.hidden) return;
    ring(pointed, 5, 2);
    const place = cut.of[pointed], owner = place === NOISE ? "Noise" : place === UNLISTED ? "A small cluster" : `Cluster ${cut.clusters[place].label}`;
    tip.replaceChildren(make("span", [make("b", owner), make("small", ` row ${found.row}`)], { className: "value" }), ...named(found.values));
    const beside = (at, length, room) => Math.max(2, at + 12 + length < room ? at + 12 : at - 12 - length);
    Object.assign(tip.style, { left: `${beside(x, tip.offsetWidth, size[0])}px`, top: `${beside(y, tip.offsetHeight, size[1])}px` });
  }

  const round = (most) => [5, 2, 1].map((digit) => digit * 10 ** Math.floor(Math.log10(most))).find((value) => value <= most);

  function drawAxes() {
    Object.assign(context, { font: "11px system-ui, sans-serif", fillStyle: "#555", textAlign: "center" });
    const ticks = (low, high, step) => Array.from({ length: 40 }, (_, i) => (Math.ceil(low / step) + i) * step).filter((tick) => tick <= high);
    const text = (value) => String(Number(value.toPrecision(11)));
    for (const x of ticks(fromX(50), fromX(size[0] - 40), round(190 / view.kx))) context.fillText(text(x), toX(x), size[1] - 24);
    context.textAlign = "left";
    for (const y of ticks(fromY(size[1] - 50), fromY(36), round(130 / view.ky))) context.fillText(text(goesDown ? -y : y), 6, toY(y) + 4);
  }

  function showScale() {
    const metres = (METRES * Math.max(0.01, Math.cos(latitude(view.y) * RADIANS))) / view.kx, length = round(170 * metres);
    element("scale").style.width = `${length / metres}px`;
    element("scale").textContent = length < 1000 ? `${Number(length.toPrecision(1))} m` : `${(length / 1000).toLocaleString("en")} km`;
  }

  function draw() {
    waiting = false;
    if (onGlobe) view.x -= 360 * Math.round(view.x / 360);
    context.setTransform(ratio, 0, 0, ratio, 0, 0);
    context.clearRect(0, 0, ...size);
    if (element("streets").checked) drawStreets();
    // At the scale of a town they are too rough to mean anything.
    else if (borders && view.kx < 1500) stroke([borders], (y) => y, "#a9b2bb", 0.7);
    drawPoints();
    for (const [place, { rings, color }] of cut.clusters.entries()) {
      if (rings.length && (place === picked || element("outlines").checked)) stroke(rings, north, color, place === picked ? 2 : 1.2);
    }
    if (element("centers").checked) drawCenters();
    for (const point of marked) ring(point, 6, 1.2);
    if (onGlobe) showScale(); else if (axes[0]) drawAxes();
    still.getContext("2d").reset();
    still.getContext("2d").drawImage(canvas, 0, 0);
    drawTip();
  }

  function redraw() {
    if (!waiting && cut && view) requestAnimationFrame(draw);
    waiting = Boolean(cut && view);
  }

  function pointAt(x, y, reach = 14) {
    let best = null, least = reach ** 2;
    for (let i = 0; i < n; i++) {
      const down = toY(ys[i]) - y, square = Math.abs(down) < reach ? (nearestX(xs[i]) - x) ** 2 + down ** 2 : Infinity;
      if (square < least) [best, least] = [i, square];
    }
    return best;
  }

  function pointTo(point) {
    if (point === pointed) return;
    pointed = point;
    if (waiting) return;
    context.clearRect(0, 0, ...size);
    context.drawImage(still, 0, 0, still.width / ratio, still.height / ratio);
    drawTip();
  }

  function listen(onPick) {
    const fingers = new Map();
    let moved = 0;
    const pick = (point) => {
      onPick(cut.of[point] >= 0 ? cut.of[point] : null);
      pointed = point;
    };
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      moved = fingers.size ? moved : 0;
      fingers.set(event.pointerId, [event.offsetX, event.offsetY]);
    };
    canvas.onpointermove = ({ pointerId, offsetX: x, offsetY: y }) => {
      const last = fingers.get(pointerId), other = [...fingers].find(([id]) => id !== pointerId)?.[1];
      if (!last) return pointTo(pointAt(x, y));
      fingers.set(pointerId, [x, y]);
      moved += Math.hypot(x - last[0], y - last[1]);
      if (other) return zoom(Math.hypot(x - other[0], y - other[1]) / (Math.hypot(last[0] - other[0], last[1] - other[1]) || 1), other);
      view.isWhole &&= moved < 5;
      view.x -= (x - last[0]) / view.kx;
      view.y += (y - last[1]) / view.ky;
      redraw();
    };
    canvas.onpointerup = canvas.onpointercancel = (event) => {
      fingers.delete(event.pointerId);
      if (moved >= 5 || event.type !== "pointerup") return;
      pick(pointAt(event.offsetX, event.offsetY));
    };
    canvas.addEventListener("keydown", (event) => {
      const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
      const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key], middle = () => pointAt(size[0] / 2, size[1] / 2, 40);
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      if (step) view = { ...view, x: view.x + (40 * step[0]) / view.kx, y: view.y + (40 * step[1]) / view.ky, isWhole: false };
      else if (factor) zoom(factor);
      else if (event.key === "Enter" || event.key === " ") pick(middle());
      else return;
      event.preventDefault();
      if (step || factor) pointed = middle();
      redraw();
    });
    canvas.onpointerleave = ({ pointerType }) => pointerType === "mouse" && pointTo(null);
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      zoom(2 ** (-Math.sign(event.deltaY) * Math.min(0.5, Math.abs(event.deltaY) / (event.deltaMode ? 8 : 200))), [event.offsetX, event.offsetY]);
    }, { passive: false });
    element("nearer").onclick = () => zoom(2);
    element("farther").onclick = () => zoom(0.5);
    element("all").onclick = fitAll;
    for (const id of ["outlines", "centers", "streets"]) element(id).onchange = redraw;
    element("streets").addEventListener("change", ({ target }) => { element("credit").hidden = !target.checked; });
    // OpenStreetMap's tile policy asks for a Referer, which a page that is opened as a file cannot send.
    element("streets").parentNode.hidden = !(mercator && location.protocol.startsWith("http"));
    element("serve").hidden = !mercator || location.protocol.startsWith("http");
    element("scale").hidden = !onGlobe;
    element("across").textContent = onGlobe ? "" : axes[0] ? `${axes[0]} →` : "A t-SNE layout. Gaps between groups mean little.";
    element("up").textContent = onGlobe || !axes[1] ? "" : `${goesDown ? "↓" : "↑"} ${axes[1]}`;
    new ResizeObserver(() => {
      [size, ratio] = [[canvas.clientWidth || 1, canvas.clientHeight || 1], Math.min(2, devicePixelRatio)];
      for (const each of [canvas, layer, still]) [each.width, each.height] = size.map((length) => Math.ceil(length * ratio));
      if (view && !view.isWhole) redraw(); else fitAll();
    }).observe(canvas);
  }

  return {
    listen,
    show(shown, place) {
      if (!shown.clusters[0]?.color) paint(shown, ...shares);
      [cut, picked, pointed] = [shown, place, null];
      element("outlines").parentNode.hidden = !cut.clusters[0]?.rings.length;
      redraw();
    },
    mark(points) {
      marked = points.length <= MOST_MARKED ? points : [];
      redraw();
    },
    goTo,
    // Moves a cluster out from under its card.
    uncover(place) {
      const card = element("card"), [right, bottom] = [card.offsetLeft + card.offsetWidth, covered()];
      const isHidden = (x, i) => cut.of[i] === place && nearestX(x) > 0 && nearestX(x) < right && toY(ys[i]) > 0 && toY(ys[i]) < bottom;
      if (xs.some(isHidden)) goTo(place, null);
    },
  };
})();
