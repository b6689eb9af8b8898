// Runs a program that `export/program.py` recorded. Every array is a flat Float64Array, and a truth value is 0 or 1.

const sizeOf = (shape) => shape.reduce((product, length) => product * length, 1);

// Each operation has a loop of its own, because a browser compiles a shared one to far slower code.
const UNARY = {
  Neg(out, a) { for (let i = 0; i < out.length; i++) out[i] = -a[i]; },
  Abs(out, a) { for (let i = 0; i < out.length; i++) out[i] = Math.abs(a[i]); },
  Exp(out, a) { for (let i = 0; i < out.length; i++) out[i] = Math.exp(a[i]); },
  Log(out, a) { for (let i = 0; i < out.length; i++) out[i] = Math.log(a[i]); },
  Log1p(out, a) { for (let i = 0; i < out.length; i++) out[i] = Math.log1p(a[i]); },
  Expm1(out, a) { for (let i = 0; i < out.length; i++) out[i] = Math.expm1(a[i]); },
  Sqrt(out, a) { for (let i = 0; i < out.length; i++) out[i] = Math.sqrt(a[i]); },
  Sigmoid(out, a) { for (let i = 0; i < out.length; i++) out[i] = 1 / (1 + Math.exp(-a[i])); },
  Not(out, a) { for (let i = 0; i < out.length; i++) out[i] = a[i] ? 0 : 1; },
};

// By NumPy's letter for the kind of a type.
const CASTS = {
  b(out, a) { for (let i = 0; i < out.length; i++) out[i] = a[i] === 0 ? 0 : 1; },
  i(out, a) { for (let i = 0; i < out.length; i++) out[i] = Math.trunc(a[i]); },
};

// Each fills out[k] to out[n - 1], from a[i] and b[j] onwards in steps of di and dj.
const BINARY = {
  Add(out, k, n, a, i, di, b, j, dj) { for (; k < n; i += di, j += dj) out[k++] = a[i] + b[j]; },
  Sub(out, k, n, a, i, di, b, j, dj) { for (; k < n; i += di, j += dj) out[k++] = a[i] - b[j]; },
  Mul(out, k, n, a, i, di, b, j, dj) { for (; k < n; i += di, j += dj) out[k++] = a[i] * b[j]; },
  Div(out, k, n, a, i, di, b, j, dj) { for (; k < n; i += di, j += dj) out[k++] = a[i] / b[j]; },
  Pow(out, k, n, a, i, di, b, j, dj) { for (; k < n; i += di, j += dj) out[k++] = a[i] ** b[j]; },
  Max(out, k, n, a, i, di, b, j, dj) { for (; k < n; i += di, j += dj) out[k++] = Math.max(a[i], b[j]); },
  Min(out, k, n, a, i, di, b, j, dj) { for (; k < n; i += di, j += dj) out[k++] = Math.min(a[i], b[j]); },
  Equal(out, k, n, a, i, di, b, j, dj) { for (; k < n; i += di, j += dj) out[k++] = a[i] === b[j] ? 1 : 0; },
  Less(out, k, n, a, i, di, b, j, dj) { for (; k < n; i += di, j += dj) out[k++] = a[i] < b[j] ? 1 : 0; },
  LessOrEqual(out, k, n, a, i, di, b, j, dj) { for (; k < n; i += di, j += dj) out[k++] = a[i] <= b[j] ? 1 : 0; },
  And(out, k, n, a, i, di, b, j, dj) { for (; k < n; i += di, j += dj) out[k++] = a[i] && b[j] ? 1 : 0; },
  Or(out, k, n, a, i, di, b, j, dj) { for (; k < n; i += di, j += dj) out[k++] = a[i] || b[j] ? 1 : 0; },
};

/** For each entry of an array of the shape `whole`, the position of its value in one that broadcasts to that. */
function broadcastPositions(shape, whole) {
  const padded = [...Array(whole.length - shape.length).fill(1), ...shape];
  let positions = Int32Array.of(0);
  whole.forEach((length, axis) => {
    const stride = padded[axis] === 1 ? 0 : sizeOf(padded.slice(axis + 1));
    const outer = positions;
    positions = new Int32Array(outer.length * length);
    for (let i = 0; i < positions.length; i++) positions[i] = outer[Math.floor(i / length)] + (i % length) * stride;
  });
  return positions;
}

function binaryStep(loop, out, left, right) {
  const [values, a, b] = [out.values, left.values, right.values];
  if ([a, b].every((operand) => operand.length === 1 || operand.length === values.length)) {
    const [di, dj] = [a, b].map((operand) => (operand.length > 1 ? 1 : 0));
    return () => loop(values, 0, values.length, a, 0, di, b, 0, dj);
  }
  const width = out.shape.at(-1);
  const [di, dj] = [left, right].map(({ shape }) => (shape.at(-1) > 1 ? 1 : 0));
  const [i, j] = [left, right].map(({ shape }) => broadcastPositions(shape, [...out.shape.slice(0, -1), 1]));
  return () => {
    for (let row = 0; row < i.length; row++) loop(values, row * width, (row + 1) * width, a, i[row], di, b, j[row], dj);
  };
}

/** Add four rows of b, which start at b0 to b3, times their weights to `count` entries of `out` from k. */
function addRows(out, k, count, b, b0, b1, b2, b3, w0, w1, w2, w3) {
  for (let j = 0; j < count; j++) out[k + j] += w0 * b[b0 + j] + w1 * b[b1 + j] + (w2 * b[b2 + j] + w3 * b[b3 + j]);
}

/** A product, four rows of the right operand at a time. A constant's zeros at both ends of those rows are skipped. */
function productStep({ values }, left, right) {
  const [depth, width = 1] = right.shape;
  const [a, b] = [left.values, right.values];
  const blocks = [];
  for (let row = 0; row < depth; row += 4) {
    const rows = [0, 1, 2, 3].map((k) => Math.min(row + k, depth - 1));
    const used = Array.from({ length: width }, (_, j) => !right.constant || rows.some((i) => b[i * width + j] !== 0));
    const first = Math.max(used.indexOf(true), 0);
    const [b0, b1, b2, b3] = rows.map((i) => i * width + first);
    blocks.push({ row, first, count: used.lastIndexOf(true) + 1 - first, b0, b1, b2, b3 });
  }
  return () => {
    values.fill(0);
    for (let start = 0, k = 0; k < values.length; start += depth, k += width) {
      for (const { row, first, count, b0, b1, b2, b3 } of blocks) {
        const i = start + row;
        const w1 = row + 1 < depth ? a[i + 1] : 0;
        const w2 = row + 2 < depth ? a[i + 2] : 0;
        const w3 = row + 3 < depth ? a[i + 3] : 0;
        addRows(values, k + first, count, b, b0, b1, b2, b3, a[i], w1, w2, w3);
      }
    }
  };
}

/** How many entries lie before, along and after an axis. */
const around = (shape, axis) => [sizeOf(shape.slice(0, axis)), shape[axis], sizeOf(shape.slice(axis + 1))];

// Each takes the result, the operands and the step's option, and gives the function that fills the result.
const SHAPED = {
  MatMul: (out, [left, right]) => productStep(out, left, right),
  Where({ values, shape }, operands) {
    const [condition, a, b] = operands.map((operand) => operand.values);
    const [c, i, j] = operands.map((operand) => broadcastPositions(operand.shape, shape));
    return () => {
      for (let k = 0; k < values.length; k++) values[k] = condition[c[k]] ? a[i[k]] : b[j[k]];
    };
  },
  Gather({ values }, [{ values: table, shape }, { values: picks }], axis) {
    const [before, length, after] = around(shape, axis);
    return () => {
      for (let outer = 0, k = 0; outer < before; outer++) {
        for (let i = 0; i < picks.length; i++) {
          const start = (outer * length + ((picks[i] < 0 ? picks[i] + length : picks[i]) | 0)) * after;
          for (let inner = 0; inner < after; inner++) values[k++] = table[start + inner];
        }
      }
    };
  },
  ArgMin({ values }, [{ values: a, shape }], axis) {
    const [, length, after] = around(shape, axis);
    return () => {
      for (let k = 0; k < values.length; k++) {
        const start = Math.floor(k / after) * length * after + (k % after);
        let least = 0;
        for (let i = 1; i < length; i++) if (a[start + i * after] < a[start + least * after]) least = i;
        values[k] = least;
      }
    };
  },
  ReduceSum(out, [{ values: a, shape }]) {
    const [values, targets] = [out.values, broadcastPositions(out.shape, shape)];
    return () => {
      values.fill(0);
      for (let i = 0; i < a.length; i++) values[targets[i]] += a[i];
    };
  },
  Concat: ({ values }, parts) => () => {
    let start = 0;
    for (const part of parts) {
      values.set(part.values, start);
      start += part.values.length;
    }
  },
};

function compiledStep(operation, out, operands, option) {
  if (operation in BINARY) return binaryStep(BINARY[operation], out, ...operands);
  if (operation in SHAPED) return SHAPED[operation](out, operands, option);
  const loop = operation === "Cast" ? CASTS[option] : UNARY[operation];
  if (!loop) throw new Error(`The page has no operation ${operation}.`);
  const [values, a] = [out.values, operands[0].values];
  return () => loop(values, a);
}

async function unpackedNumbers(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length).map((_, i) => text.charCodeAt(i));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Float64Array(await new Response(stream).arrayBuffer());
}

export class Program {
  /** From what `export/html_file.py` packed. */
  static async load({ steps, outputs, constants }) {
    return new Program(steps, outputs, await unpackedNumbers(constants));
  }

  constructor(steps, outputs, constants) {
    this.nodes = [];
    let used = 0;
    for (const [operation, places, shape, option] of steps) {
      const operands = places.map((place) => this.nodes[place]);
      const node = { shape, operands, values: null, fill: null, constant: operation === "Constant" };
      if (node.constant) {
        node.values = constants.subarray(used, used + sizeOf(shape));
        used += node.values.length;
      } else if (operation === "Reshape" || (operation === "Cast" && option === "f")) {
        node.values = operands[0].values;
      } else {
        node.values = new Float64Array(sizeOf(shape));
        if (operation !== "Input") node.fill = compiledStep(operation, node, operands, option);
      }
      this.nodes.push(node);
    }
    this.outputs = outputs.map((place) => this.nodes[place]);
  }

  /** A function from the input to some of the outputs, which does only their steps. Its next call overwrites them. */
  computing(positions) {
    const wanted = positions.map((position) => this.outputs[position]);
    const needed = new Set(wanted);
    for (const node of needed) node.operands.forEach((operand) => needed.add(operand));
    const fills = this.nodes.filter((node) => node.fill && needed.has(node)).map((node) => node.fill);
    const results = wanted.map((node) => node.values);
    return (vector) => {
      this.nodes[0].values.set(vector);
      for (let i = 0; i < fills.length; i++) fills[i]();
      return results;
    };
  }
}
