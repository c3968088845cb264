// The kept values of the drawn points, and the search through all the texts that the page holds.
const texts = (() => {
  const WHOLE = 3, WORD = 2, PART = 1; // How well a cell matches.
  const LETTERS = { ß: "ss", æ: "ae", œ: "oe", ø: "o", ł: "l", đ: "d", ð: "d", þ: "th", ı: "i", ħ: "h", ə: "a", "’": "'", "‘": "'", "ʻ": "'" };
  const special = new RegExp(`[${Object.keys(LETTERS).join("")}]`, "g");
  const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase()
    .replace(special, (letter) => LETTERS[letter]).replace(/(?<=\p{L})[\p{Pd}\s_.,'/]+/gu, " ");

  async function inflated(packed) {
    const stream = new Blob([unpacked(packed, Uint8Array)]).stream().pipeThrough(new DecompressionStream("gzip"));
    const text = new TextDecoder("utf-8", { ignoreBOM: true }).decode(await new Response(stream).arrayBuffer());
    return text.split("\x1e");
  }

  // Each has cells, and for each cell its column, and its row's place and unit.
  let drawn = null, sources = [];
  const ready = (async () => {
    const columns = await inflated(data.points.values), cells = columns.map((column) => column.split("\x1f"));
    const found = data.kept.map((name, i) => ({ joined: columns[i], cells: cells[i], name: () => name, ...points, isDrawn: true }));
    if (data.texts?.packed) {
      const [joined, ...codes] = await inflated(data.texts.packed);
      const [numbers, places, units] = codes.map((column) => Int16Array.from(column.split("\x1f")));
      found.push({ joined, cells: joined.split("\x1f"), name: (i) => data.texts.columns[numbers[i]], places, units });
    }
    [drawn, sources] = [cells, found];
  })();

  function coverage() {
    if (!data.kept.length) return "Searched the labels and ids. To search text, run with --keep.";
    if (!drawn) return "The texts are still being unpacked.";
    const covered = data.texts?.n_rows ?? 0, all = written(data.n_rows);
    if (covered === data.n_rows) return `Searched the text of all ${all} rows.`;
    const points = `the values of the ${written(drawn[0].length)} points on the map`;
    return covered ? `Searched ${points}, and the text of the first ${written(covered)} of ${all} rows.` : `Searched ${points}, out of ${all} rows.`;
  }

  return {
    ready,
    coverage,
    valuesOf: (point) => drawn && { row: drawn.at(-1)[point], values: data.kept.map((_, i) => drawn[i][point]) },
    // The best match in each place of a cut, and the drawn points that match best of all.
    search(query, cut) {
      const wanted = folded(query).trim(), best = new Map();
      let marked = [], top = 0;
      for (const source of sources) {
        source.folded ??= folded(source.joined).split("\x1f");
        for (const [i, cell] of source.folded.entries()) {
          const at = cell.indexOf(wanted);
          if (at < 0) continue;
          const quality = cell.trimEnd() === wanted ? WHOLE : at && /[\p{L}\p{N}]/u.test(cell[at - 1]) ? PART : WORD;
          const place = cut.placeOf(source.places[i], source.units[i]), held = best.get(place);
          if (!held || quality > held.quality || (quality === held.quality && cell.length < held.length)) {
            best.set(place, { quality, length: cell.length, text: source.cells[i], column: source.name(i), point: source.isDrawn ? i : null });
          }
          if (quality > top) [marked, top] = [[], quality];
          if (quality === top && source.isDrawn) marked.push(i);
        }
      }
      return { best, marked };
    },
  };
})();
