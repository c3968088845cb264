// The table of clusters, and the card of the picked one. Users' text goes in as text only.
const table = (() => {
  const MOST_SHOWN = 300, KEPT_SHOWN = 6, LABEL = 4; // A label or an id is the best match of all.
  let cut, picked = null, onPick, onSearch, sorting = { key: "size", sign: -1 }, found = null;

  const swatch = ({ color, isUnstable }) => make("i", "", { className: `swatch${isUnstable ? " unstable" : ""}`, style: `--color: ${color}` });
  const verdict = (stability) => data.verdicts.find(([, least]) => stability >= least)[0];
  // Never rounded up into the next verdict.
  const rated = (value) => (value - 0.005 * (verdict(Number(value.toFixed(2))) !== verdict(value))).toFixed(2);
  const FORMATS = { id: String, stability: rated, sum: exactly, min: exactly, max: exactly };

  function columns() {
    const facts = cut.facts.map(({ name, kind }, i) => ({
      key: `fact ${i}`, kind, name: { id: "id", center: `center's ${name}` }[kind] ?? name, value: (cluster) => cluster.facts[i],
      format: FORMATS[kind] ?? written, rises: kind === "id" || kind === "stability",
    }));
    const of = (...kinds) => facts.filter(({ kind }) => kinds.includes(kind));
    const kept = data.kept.slice(0, KEPT_SHOWN).map((name, i) => ({
      key: `kept ${i}`, name: `center's ${name}`, value: (cluster) => data.text[cluster.row][i] || null, isText: true, rises: true,
    }));
    const profile = { key: "profile", name: "profile", value: (cluster) => cluster.profile?.line ?? null, isText: true, rises: true };
    return [
      { key: "label", name: "label", value: (cluster) => cluster.label, format: String, rises: true }, ...of("id"),
      { key: "size", name: data.measure === "rows" ? "size" : "weight", value: (cluster) => cluster.size, format: written },
      ...(found ? [{ key: "match", name: "match", value: (_, place) => found.best.get(place)?.text ?? null, isText: true, rises: true }] : []),
      ...of("stability"), ...(cut.clusters[0]?.profile ? [profile] : []), ...of("sum", "mean", "min", "max"), ...kept, ...of("center"),
    ];
  }

  function search() {
    const query = element("search").value.trim(), id = cut.facts.findIndex(({ kind }) => kind === "id");
    found = query ? texts.search(query, cut) : null;
    for (const [place, cluster] of found ? cut.clusters.entries() : []) {
      const column = String(cluster.label) === query ? "label" : String(cluster.facts[id] ?? "") === query ? "id" : null;
      if (column) found.best.set(place, { quality: LABEL, text: `${column} ${query}`, point: null });
    }
    const elsewhere = [[NOISE, "noise"], [UNLISTED, "clusters too small to be listed"], [SKIPPED, "a skipped row"]]
      .filter(([place]) => found?.best.has(place)).map(([place, where]) => `Found in ${where}: ${found.best.get(place).text.slice(0, 60)}.`);
    element("covered").replaceChildren(...(found ? [make("b", found.best.size ? elsewhere.join(" ") : "Nothing found."), ` ${texts.coverage()}`] : []));
    onSearch(found?.marked ?? []);
  }

  function drawTable() {
    const all = columns(), by = all.find(({ key }) => key === sorting.key) ?? all.find(({ key }) => key === "size");
    const sign = by.key === sorting.key ? sorting.sign : -1, collator = new Intl.Collator("en", { numeric: true });
    const compare = (a, b) => (a === null) - (b === null) || sign * (Number.isNaN(a - b) ? collator.compare(a, b) : a - b);
    const quality = (place) => (sorting.isChosen ? 0 : found?.best.get(place).quality ?? 0), value = (place) => by.value(cut.clusters[place], place);
    const places = [...cut.clusters.keys()].filter((place) => !found || found.best.has(place));
    places.sort((a, b) => quality(b) - quality(a) || compare(value(a), value(b)) || cut.clusters[b].size - cut.clusters[a].size);
    const shown = places.slice(0, MOST_SHOWN);
    element("listed").textContent = shown.length < cut.count ? `${written(shown.length)} of ${written(cut.count)}` : "";
    element("sorted").textContent = cut.clusters.length === cut.count ? ""
      : `The table sorts and lists only the ${written(cut.clusters.length)} largest clusters.`;
    if (picked !== null && !found && !shown.includes(picked)) shown.push(picked);
    const heads = all.map((column) => make("th", make("button", column.name, {
      id: `sort by ${column.key}`, title: column.name,
      onclick() {
        sorting = { key: column.key, sign: column === by ? -sign : column.rises ? 1 : -1, isChosen: true };
        drawTable();
        element("clusters").scrollTop = 0;
      },
    }), { className: column.isText ? "text" : "", ariaSort: column !== by ? null : sign > 0 ? "ascending" : "descending" }));
    const rows = shown.map((place) => {
      const cluster = cut.clusters[place];
      const cells = all.map(({ value, format = String, isText }) => {
        const cell = value(cluster, place), text = cell === null ? "" : format(cell);
        return make("td", text, isText ? { className: "text", title: text } : {});
      });
      cells[0].prepend(swatch(cluster));
      const choose = () => onPick(place === picked ? null : place, found?.best.get(place).point);
      const onkeydown = (event) => {
        const row = event.target;
        const next = { ArrowDown: row.nextElementSibling, ArrowUp: row.previousElementSibling, Home: rows[0], End: rows.at(-1) }[event.key];
        if (next) next.focus(); else if (event.key === "Enter" || event.key === " ") choose(); else return;
        event.preventDefault();
      };
      return make("tr", cells, { id: `place ${place}`, className: place === picked ? "chosen" : "", tabIndex: 0, onclick: choose, onkeydown });
    });
    const focused = element("clusters").contains(document.activeElement) && document.activeElement.id;
    element("clusters").replaceChildren(make("table", [make("thead", make("tr", heads)), make("tbody", rows)]));
    if (focused) element(focused)?.focus({ preventScroll: true });
  }

  function close() {
    const row = `place ${picked}`, hadFocus = element("card").contains(document.activeElement);
    onPick(null);
    if (hadFocus) (element(row) ?? element("search")).focus({ preventScroll: true });
  }

  function drawCard() {
    const card = element("card"), cluster = cut.clusters[picked];
    card.hidden = !cluster;
    if (!cluster) return;
    const facts = columns().filter(({ kind, value }) => kind && value(cluster) !== null).map(({ name, kind, value, format }) =>
      `${name} ${format(value(cluster))}${kind === "stability" ? ` (${verdict(value(cluster))})` : ""}`);
    const exemplars = cluster.exemplars.map((row) => make("li", [...named(data.text[row] ?? [], KEPT_SHOWN), make("small", `row\u00a0${row}`)]));
    const match = found?.best.get(picked);
    card.replaceChildren(
      make("button", "×", { ariaLabel: "Close", onclick: close }),
      make("h2", [swatch(cluster), `Cluster ${cluster.label}`]),
      make("p", [data.measure === "rows" ? counted(cluster.size, "row") : `weight ${written(cluster.size)}`, ...facts].join(" · ")),
      match?.column ? make("p", ["It holds ", make("b", match.text), ` in ${match.column}.`]) : "",
      ...(cluster.profile ? profileOf(cluster) : data.cards && cut !== ownCut ? [make("p", make("small", "The report of this cut describes its clusters."))] : []),
      make("ul", exemplars),
    );
  }

  function refresh() {
    search();
    drawTable();
    element("clusters").scrollTop = 0;
  }

  return {
    listen(pick, mark) {
      [onPick, onSearch] = [pick, mark];
      element("search").oninput = () => {
        sorting.isChosen = false;
        refresh();
        // On a phone the map then scrolls away, since the keyboard takes half of the screen.
        document.body.classList.toggle("searching", Boolean(found));
        const isStacked = getComputedStyle(document.querySelector("main")).display === "block";
        if (found) element(isStacked ? "find" : "clusters").scrollIntoView({ block: isStacked ? "start" : "nearest" });
      };
      element("search").addEventListener("keydown", ({ key }) => {
        if (key === "Enter" && found) element("clusters").querySelector("tbody tr:not(.chosen):first-child")?.click();
      });
      addEventListener("keydown", (event) => event.key === "Escape" && picked !== null && close());
      texts.ready.then(() => found && refresh());
    },
    show(shown, place) {
      const isNew = cut !== shown;
      [cut, picked] = [shown, place];
      if (isNew) refresh(); else drawTable();
      drawCard();
      const list = element("clusters"), row = list.querySelector(".chosen");
      if (row && (row.offsetTop < list.scrollTop + 30 || row.offsetTop > list.scrollTop + list.clientHeight - 30)) {
        list.scrollTop = row.offsetTop - list.clientHeight / 2;
      }
      if (place === null) return;
      document.body.classList.remove("searching");
      element("card").scrollIntoView({ block: "nearest" });
    },
  };
})();
