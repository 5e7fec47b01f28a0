/** One `-----BEGIN ...-----` block. */
export interface PemBlock {
  readonly label: string;
  readonly encrypted: boolean;
  /** The block in the exact format that OpenSSL requires. */
  readonly text: string;
}

// Word processors and chat programs turn runs of hyphens into dashes.
const BEGIN = /[-\u2010-\u2015]+ ?BEGIN\s*([A-Z][A-Z\d\s-]{0,40}?)\s?[-\u2010-\u2015]{2,}/g;
const END = /[-\u2010-\u2015]+ ?END\s*[A-Z][A-Z\d\s-]{0,40}?[-\u2010-\u2015]{2,}/;
// The pattern gives the exact length of the IV, because nothing else marks its end if the line
// breaks were lost.
const LEGACY_HEADERS =
  /^Proc-Type:4,ENCRYPTEDDEK-Info:(DES[\w-]*,[\dA-Fa-f]{16}|[\w-]+,[\dA-Fa-f]{32})/;

/** Undoes the escaping of line breaks and slashes by a `.env` file, a shell or JSON. */
export function unescape(text: string): string {
  return text
    .replace(/\\+[nrt]|\\+\r?\n|`[nr]/g, '\n')
    .replace(/\\+\//g, '/')
    .replace(/[\u200b-\u200d\u2060\ufeff]/g, '');
}

export function hasPem(text: string): boolean {
  return /[-\u2010-\u2015]{2} ?BEGIN\s*[A-Z]/.test(text);
}

/**
 * Finds the PEM blocks in a string, even if other content surrounds them or their line breaks are
 * damaged.
 */
export function pemBlocks(input: string): PemBlock[] {
  const text = unescape(input).replace(/[-\u2010-\u2015]{6,}/g, '-----');
  return [...text.matchAll(BEGIN)].map((begin) => {
    const label = (begin[1] ?? '').replace(/\s+/g, ' ');
    const rest = text.slice(begin.index + begin[0].length);
    const end = rest.search(END);
    if (end < 0) {
      throw new TypeError(
        'is incomplete: its PEM has no END line. In a .env file, put a value of several lines ' +
          'in double quotes, or write its line breaks as \\n.',
      );
    }
    const packed = rest.slice(0, end).replace(/[\s"']/g, '');
    const headers = LEGACY_HEADERS.exec(packed);
    const body = packed.slice(headers?.[0].length).replace(/.{1,64}/g, '$&\n');
    const preface = headers ? `Proc-Type: 4,ENCRYPTED\nDEK-Info: ${headers[1]}\n\n` : '';
    return {
      label,
      encrypted: headers !== null || label.startsWith('ENCRYPTED'),
      text: `-----BEGIN ${label}-----\n${preface}${body}-----END ${label}-----\n`,
    };
  });
}
