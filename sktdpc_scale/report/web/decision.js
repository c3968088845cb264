// The decision graph, on which centers are picked by two thresholds.
const { leaders, sample, floors } = data.decision;
const centers = data.own;
const grey = "#B8B8B8";
const config = { responsive: true, displaylogo: false, displayModeBar: false };
const margin = { l: 56, r: 8, t: 8, b: 48 };
const few = centers.label.length <= 40;
const pick = (values, places) => places.map((place) => values[place]);

// The span of an axis, in powers of ten.
function span(name) {
  const logs = [...leaders[name], ...sample[name], ...centers[name]].filter((v) => v > 0).map(Math.log10);
  return logs.length ? [Math.min(...logs) - 0.15, Math.max(...logs) + 0.15] : [-1, 1];
}

const spans = { rho: span("rho"), delta: span("delta") };
const thresholds = {};
// The page holds every point above either floor, and only some of the others.
const countable = (rho) => Math.min(floors.delta, floors.gamma / rho);

// Thresholds are rounded first, so the count is that of the numbers in the command.
function setThreshold(name, value) {
  const [low, high] = spans[name].map((power) => 10 ** power);
  const least = name === "delta" ? data.cut.least_delta : 0;
  thresholds[name] = Number(Math.max(least, Math.min(high, Math.max(low, value))).toPrecision(4));
  element(name).value = Math.log10(thresholds[name]);
  element(`${name}-value`).textContent = thresholds[name];
}

function showPicked() {
  const { rho, delta } = thresholds;
  const picked = leaders.rows.flatMap((row, i) =>
    row === data.decision.densest || (leaders.rho[i] >= rho && leaders.delta[i] >= delta) ? [i] : []);
  const complete = rho * delta > floors.gamma || delta > floors.delta;
  const count = Math.max(1, picked.length);
  element("picked").textContent = complete ? `${counted(count, "center")} picked${data.is_group ? " in this group" : ""}`
    : "The page cannot count the centers that are picked here.";
  element("beyond").textContent = complete ? "" : `Its points end at the dotted line: under that it holds only a sample. It can count from delta ${Number((1.01 * countable(rho)).toPrecision(3))} up. The command finds them all.`;
  const others = otherFlags(data.cut.size);
  element("beyond").append(others && " The command keeps the result's other settings, which can change the count of clusters.", data.is_group ? " It cuts every group." : "");
  showCommand("decision-command", `${data.command} --rho-min ${rho} --delta-min ${delta}${others}${data.cut.facts} --name picked`);
  const line = { color: "#D55E00", width: 3, dash: "dash" };
  // Each line runs far past the plot, so that dragging it along its length changes nothing.
  Plotly.update("decision", { x: [pick(leaders.rho, picked)], y: [pick(leaders.delta, picked)] }, {
    shapes: [
      { type: "line", line, x0: rho, x1: rho, yref: "paper", y0: -2, y1: 3 },
      { type: "line", line, y0: delta, y1: delta, xref: "paper", x0: -2, x1: 3 },
    ],
  }, [3]);
}

async function drawDecisionGraph() {
  const dots = { mode: "markers", marker: { color: grey, size: 4 }, hoverinfo: "skip" };
  const hover = "rho %{x:.4g}<br>delta %{y:.4g}<extra></extra>";
  const axis = (name, text) => ({ type: "log", range: spans[name], fixedrange: true, title: { text, font: { size: 12 } }, exponentformat: "power" });
  const [low, high] = spans.rho.map((power) => 10 ** power), corner = Math.min(high, Math.max(low, floors.gamma / floors.delta));
  const edge = floors.delta > 0 && floors.gamma > 0 ? [low, corner, high] : [];
  await Plotly.newPlot("decision", [
    { ...dots, x: sample.rho, y: sample.delta },
    { ...dots, x: leaders.rho, y: leaders.delta },
    { x: centers.rho, y: centers.delta, mode: "markers", marker: { symbol: "diamond", size: few ? 8 : 5, color: "#000" }, hovertemplate: hover },
    { x: [], y: [], mode: "markers", hovertemplate: hover,
      marker: { symbol: "circle-open", size: few ? 14 : 8, color: "#0072B2", line: { width: 2 } } },
    { x: edge, y: edge.map(countable), mode: "lines", line: { color: "#333", width: 1, dash: "dot" }, hoverinfo: "skip" },
  ], {
    margin, showlegend: false, dragmode: false,
    xaxis: axis("rho", data.decision.axes[0]), yaxis: axis("delta", data.decision.axes[1]),
  }, { ...config, edits: { shapePosition: true } });

  for (const name of ["rho", "delta"]) {
    [element(name).min, element(name).max] = spans[name];
    element(name).addEventListener("input", (event) => {
      setThreshold(name, 10 ** event.target.value);
      showPicked();
    });
  }
  // Start by picking about as many centers as this result has, within what the page can count.
  setThreshold("rho", 0.98 * Math.min(10 ** spans.rho[1], ...centers.rho));
  const deltas = leaders.delta.filter((_, i) => leaders.rho[i] >= thresholds.rho).sort((a, b) => b - a);
  const [last, next] = [1, 0].map((back) => deltas[centers.label.length - back] ?? 0);
  setThreshold("delta", Math.max(Math.sqrt(last * next), 1.01 * countable(thresholds.rho)));
  element("decision").on("plotly_relayout", (change) => {
    const moved = { rho: change["shapes[0].x0"], delta: change["shapes[1].y0"] };
    for (const [name, value] of Object.entries(moved)) {
      if (value !== undefined) {
        setThreshold(name, value);
        showPicked();
      }
    }
  });
  showPicked();
}
