// The sliders, and what ties the parts together.
let shownCut = ownCut;

function show(place) {
  map.show(shownCut, place);
  table.show(shownCut, place);
}

// The stops of a slider end where the page's part of the tree does.
const homes = tree && {
  sensitivity: Math.max(0, tree.sensitivities.findLastIndex((stop) => stop <= data.cut.sensitivity)),
  smallest: tree.sizes.indexOf(data.cut.size),
};

const levels = data.levels.map(([sensitivity, count], level) => {
  const stop = tree?.sensitivities.indexOf(sensitivity) ?? -1, title = `Level ${level}${stop < 0 ? ": too many clusters for this page" : ""}`;
  const onclick = () => {
    [element("sensitivity").value, element("smallest").value] = [stop, homes.smallest];
    showCut(false);
  };
  if (stop >= 0) element("ticks").append(make("option", "", { value: stop }));
  return { sensitivity, button: make("button", written(count), { title, disabled: stop < 0, onclick }) };
});

function showCut(isOwn) {
  const own = data.cut, [first, second] = ["sensitivity", "smallest"].map((id) => Number(element(id).value));
  const [sensitivity, size] = isOwn ? [own.sensitivity, own.size] : [tree.sensitivities[first], tree.sizes[second]];
  isOwn ||= own.is_a_stop && sensitivity === own.sensitivity && size === own.size;
  shownCut = isOwn ? ownCut : cutAt(first, second);
  const isOnSlider = !isOwn || own.is_a_stop;
  for (const level of levels) level.button.ariaPressed = isOnSlider && level.sensitivity === sensitivity && size === own.size;
  // A level that joins clusters across their gaps has a sensitivity that nobody would type.
  const level = data.levels.findIndex(([each]) => each === sensitivity), isFar = level >= 0 && sensitivity < 1e-3;
  element("sensitivity-value").textContent = !isOnSlider ? "–" : isFar ? `level ${level}` : sensitivity;
  element("smallest-value").textContent = size > 1 ? written(size) : "any";
  element("count").textContent = counted(shownCut.count, "cluster") + (data.is_group ? " in this group" : "");
  if (isOwn && document.activeElement === element("reset")) element("sensitivity").focus();
  element("reset").hidden = isOwn;
  element("stability").className = isOwn ? "" : "of-another-cut";
  element("state").textContent = [
    isOwn ? "This is the result." : data.is_group ? "" : "The command gives just this.",
    data.is_group ? `The command cuts every group, and gives this one ${counted(shownCut.count, "cluster")}.` : "",
    !tree ? "There are too many clusters for sliders." : !tree.is_whole && first === tree.sensitivities.length - 1 ? "The page holds no finer cut." : "",
  ].join(" ");
  const command = isFar && size === own.size && !data.is_group ? `${data.level_command} --level ${level}`
    : `${data.command} ${isOwn ? own.rule : `--sensitivity ${sensitivity}`}`;
  showCommand("command", `${command}${otherFlags(size)}${own.has_levels ? " --levels" : ""}${own.facts} --name picked`);
  show(null);
}

function reset() {
  for (const [id, stop] of Object.entries(homes ?? {})) element(id).value = stop;
  showCut(true);
}

element("levels").append(...levels.map(({ button }) => button), make("small", levels.length > 1 ? "clusters" : "No other cut stands out."));
if (ownCut.clusters.some(({ isUnstable }) => isUnstable)) {
  element("stability").append(" They are striped.\u00a0", make("i", "", { className: "swatch unstable", style: "--color: #555" }));
} else if (!element("stability").textContent) {
  element("stability").append(make("small", "To learn which clusters can be trusted, add --stability 5 to the command."));
}
for (const [id, stops] of [["sensitivity", tree?.sensitivities], ["smallest", tree?.sizes]]) {
  Object.assign(element(id), { max: (stops?.length ?? 1) - 1, disabled: !tree, oninput: () => showCut(false) });
}
for (const button of document.querySelectorAll(".command button")) {
  button.onclick = async () => {
    getSelection().selectAllChildren(button.previousElementSibling);
    try {
      await navigator.clipboard.writeText(button.previousElementSibling.textContent);
      button.textContent = "Copied";
    } catch {
      button.textContent = "Selected";
    }
    setTimeout(() => { button.textContent = "Copy"; }, 1500);
  };
}
element("reset").onclick = reset;
map.listen((place) => {
  show(place);
  if (place !== null) map.uncover(place);
});
table.listen((place, point) => {
  show(place);
  if (place !== null) map.goTo(place, point ?? null);
}, map.mark);
reset();
drawDecisionGraph();
