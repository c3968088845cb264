// The table of clusters, and the card of the picked one. Users' text goes in as text only.
const table = (() => {
  const MOST_SHOWN = 300;
  let cut, picked = null, onPick, sorting = { name: "size", sign: -1 };

  function make(tag, content = "", properties = {}) {
    const node = Object.assign(document.createElement(tag), properties);
    node.append(...[content].flat());
    return node;
  }
  const written = (value) => (typeof value !== "number" ? value ?? ""
    : value && Math.abs(value) < 1e-3 ? value.toPrecision(3) : value.toLocaleString("en", { maximumFractionDigits: Math.abs(value) < 1000 ? 4 : 1 }));
  const swatch = (color) => make("i", "", { className: "swatch", style: `background: ${color}` });

  function columns() {
    const facts = cut.facts.map((name, i) => ({ name, value: (cluster) => cluster.facts[i] }));
    const ids = facts.filter(({ name }) => name === "cluster_id").map((fact) => ({ ...fact, name: "id", plain: true }));
    return [
      { name: "label", value: (cluster) => cluster.label, plain: true }, ...ids,
      { name: "size", value: (cluster) => cluster.size },
      ...data.kept.map((name, i) => ({ name, value: (cluster) => data.text[cluster.row][i], isText: true })),
      ...facts.filter(({ name }) => name !== "cluster_id"),
    ];
  }

  function matches(cluster, wanted) {
    const numbers = [cluster.label, cluster.facts[cut.facts.indexOf("cluster_id")]].map(String);
    return numbers.includes(wanted) || cluster.exemplars.some((row) => data.text[row]?.some((text) => text?.toLowerCase().includes(wanted)));
  }

  function drawTable() {
    const all = columns(), by = all.find(({ name }) => name === sorting.name) ?? all[0];
    const wanted = element("search").value.trim().toLowerCase(), collator = new Intl.Collator("en", { numeric: true });
    const compare = (a, b) => (a === null) - (b === null) || sorting.sign * (Number.isNaN(a - b) ? collator.compare(a, b) : a - b);
    const found = [...cut.clusters.keys()].filter((place) => !wanted || matches(cut.clusters[place], wanted));
    found.sort((a, b) => compare(by.value(cut.clusters[a]), by.value(cut.clusters[b])));
    const shown = found.slice(0, MOST_SHOWN);
    element("listed").textContent = shown.length < cut.count ? `${written(shown.length)} of ${written(cut.count)}` : "";
    if (picked !== null && !shown.includes(picked)) shown.unshift(picked);
    const heads = all.map((column) => make("th", make("button", column.name, {
      onclick() {
        sorting = { name: column.name, sign: column === by ? -sorting.sign : column.isText || column.plain ? 1 : -1 };
        drawTable();
      },
    }), { className: column.isText ? "text" : "", ariaSort: column !== by ? null : sorting.sign > 0 ? "ascending" : "descending" }));
    const rows = shown.map((place) => {
      const cluster = cut.clusters[place];
      const cells = all.map(({ value, plain, isText }) => make("td", plain ? String(value(cluster)) : written(value(cluster)), { className: isText ? "text" : "" }));
      cells[0].prepend(swatch(cluster.color));
      const choose = () => onPick(place === picked ? null : place);
      return make("tr", cells, { className: place === picked ? "chosen" : "", tabIndex: 0, onclick: choose, onkeydown: (event) => event.key === "Enter" && choose() });
    });
    element("clusters").replaceChildren(make("table", [make("thead", make("tr", heads)), make("tbody", rows)]));
  }

  function drawCard() {
    const card = element("card"), cluster = cut.clusters[picked];
    card.hidden = !cluster;
    if (!cluster) return;
    const facts = cut.facts.map((name, i) => (name === "cluster_id" ? `id ${cluster.facts[i]}` : `${name} ${written(cluster.facts[i])}`));
    const exemplars = cluster.exemplars.map((row) => make("li", [
      (data.text[row] ?? []).filter(Boolean).join(" · "), make("small", ` row ${row}`),
    ]));
    card.replaceChildren(
      make("button", "×", { ariaLabel: "Close", onclick: () => onPick(null) }),
      make("h2", [swatch(cluster.color), `Cluster ${cluster.label}`]),
      make("p", [`${written(cluster.size)} rows`, ...facts].join(" · ")),
      make("ul", exemplars),
    );
  }

  return {
    written,
    listen(pick) {
      onPick = pick;
      element("search").oninput = drawTable;
    },
    show(shown, place) {
      [cut, picked] = [shown, place];
      drawTable();
      drawCard();
      const list = element("clusters"), row = list.querySelector(".chosen");
      if (row && (row.offsetTop < list.scrollTop + 30 || row.offsetTop > list.scrollTop + list.clientHeight - 30)) {
        list.scrollTop = row.offsetTop - list.clientHeight / 2;
      }
    },
  };
})();
