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

function showCut(isOwn) {
  const { flags, rule } = data.cut, [first, second] = ["sensitivity", "smallest"].map((id) => Number(element(id).value));
  const [sensitivity, size] = isOwn ? [data.cut.sensitivity, data.cut.size] : [tree.sensitivities[first], tree.sizes[second]];
  isOwn ||= !rule && sensitivity === data.cut.sensitivity && size === data.cut.size;
  shownCut = isOwn ? ownCut : cutAt(first, second);
  element("sensitivity-value").textContent = isOwn && rule ? "–" : sensitivity;
  element("smallest-value").textContent = size > 1 ? table.written(size) : "any";
  element("count").textContent = `${table.written(shownCut.count)} cluster${shownCut.count === 1 ? "" : "s"}`;
  element("reset").hidden = isOwn;
  element("state").textContent = [
    isOwn ? "This is the result." : flags ? `A preview: the command also applies${flags}, which can change the count.`
      : rule ? "A preview of the automatic rule, which did not make this result." : "The command gives just this.",
    !tree ? "The tree is too large for sliders." : !tree.is_whole && first === tree.sensitivities.length - 1 ? "The page holds no finer cut." : "",
  ].join(" ");
  const choice = isOwn && rule ? rule : `--sensitivity ${sensitivity}`;
  showCommand("command", `${data.command} ${choice}${size > 1 ? ` --min-cluster-size ${size}` : ""}${flags} --name picked`);
  show(null);
}

function reset() {
  for (const [id, stop] of Object.entries(homes ?? {})) element(id).value = stop;
  showCut(true);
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
map.listen(show);
table.listen((place) => {
  show(place);
  if (place !== null) map.goTo(place);
});
reset();
drawDecisionGraph();
