// A cluster of a prepared table in words, and a picture of each column: its bars over those of all rows.
function profileOf({ profile, color }) {
  const percent = (thousandths) => `${thousandths / 10}%`;
  const figures = profile.columns.map(([place, phrase, own]) => {
    const { bars, all } = data.cards.pictures[place], top = Math.max(...own, ...all);
    const drawn = bars.map((name, i) => make("span", [
      make("i", "", { style: `height: ${100 * all[i] / top}%` }), make("b", "", { style: `height: ${100 * own[i] / top}%` }),
    ], { title: `${name}: ${percent(own[i])} of the cluster, ${percent(all[i])} of all rows` }));
    const isFew = bars.length <= 6, names = isFew ? bars : [bars[0], bars.at(-1)];
    return make("figure", [
      make("figcaption", phrase),
      make("div", drawn, { className: "bars", role: "img", ariaLabel: drawn.map(({ title }) => title).join("; ") }),
      make("div", names.map((name) => make("small", name)), { className: isFew ? "under each" : "under" }),
    ]);
  });
  return [
    make("p", make("b", profile.line), { id: "profile" }),
    make("div", figures, { className: "figures", style: `--color: ${color}` }),
    make("small", "The cluster is in colour, and all rows are grey."),
  ];
}
