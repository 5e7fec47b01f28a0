export function median(values: number[]): number {
  return quantile(values, 0.5);
}

export function quantile(values: number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  const position = (sorted.length - 1) * share;
  const [low, high] = [sorted[Math.floor(position)]!, sorted[Math.ceil(position)]!];
  return low + (high - low) * (position % 1);
}

export const whole = (value: number) => Math.round(value).toLocaleString('en');
export const megabytes = (bytes: number) => `${(bytes / 2 ** 20).toFixed(1)} MB`;

export function printTable(head: string[], rows: string[][]): void {
  const lines = [head, head.map(() => '---'), ...rows];
  console.log(`${lines.map((cells) => `| ${cells.join(' | ')} |`).join('\n')}\n`);
}

/** What a benchmark must show. One that does not hold makes the run exit with 1. */
export class Claims {
  readonly #rows: string[][] = [];

  check(claim: string, measured: string, holds: boolean): void {
    this.#rows.push([claim, measured, holds ? 'holds' : 'MISSED']);
    if (!holds) process.exitCode = 1;
  }

  toJSON(): object[] {
    return this.#rows.map(([claim, measured, result]) => ({ claim, measured, result }));
  }

  print(): void {
    if (this.#rows.length > 0) printTable(['Claim', 'Measured', 'Result'], this.#rows);
  }
}
