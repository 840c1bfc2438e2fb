import { parseXml, XmlElement } from '@rgrove/parse-xml';
import { messageOf } from '../../runtime/errors.js';
import { S3Error } from './errors.js';

export const XML_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n';
const NAMESPACE = 'http://s3.amazonaws.com/doc/2006-03-01/';
const ENTITIES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;' };
const UTF_8 = new TextDecoder('utf-8', { fatal: true });

/** A list repeats its element, and `undefined` leaves it out. Attributes may follow an element's name. */
export type Content = string | number | boolean | undefined | readonly Content[] | Fields;
export interface Fields {
  readonly [name: string]: Content;
}

export function element(name: string, content: Content): string {
  if (content === undefined) return '';
  if (Array.isArray(content)) return (content as Content[]).map((item) => element(name, item)).join('');
  const inner =
    typeof content === 'object'
      ? Object.entries(content as Fields).reduce((text, [child, value]) => text + element(child, value), '')
      : escaped(String(content));
  return `<${name}>${inner}</${name.split(' ', 1)[0]}>`;
}

export const result = (name: string, content: Content): string => element(`${name} xmlns="${NAMESPACE}"`, content);

/** A parser would turn a bare CR into an LF, so control characters go as numbers, as they do in S3. */
function escaped(text: string): string {
  return text.replace(
    /[&<>"\p{Cc}\ufffe\uffff]/gu,
    (char) => ENTITIES[char] ?? `&#x${char.charCodeAt(0).toString(16)};`,
  );
}

/** An element of a request's document. Its texts are exactly as they were sent. */
export class RequestElement {
  private constructor(private readonly element: XmlElement) {}

  static parse(body: Buffer, rootName: string): RequestElement {
    let root: XmlElement | null;
    try {
      root = parseXml(UTF_8.decode(body)).root;
    } catch (error) {
      throw malformedXml(`The body is not well-formed XML in UTF-8: ${messageOf(error).split('\n', 1)[0]}.`);
    }
    if (root?.name !== rootName) throw malformedXml(`The body must be one <${rootName}>.`);
    return new RequestElement(root);
  }

  get names(): string[] {
    return this.#children().map(({ name }) => name);
  }

  /** Throws if there is a child of any other name, since ignoring it might pass over what the client asked for. */
  only(...names: string[]): this {
    const other = this.names.find((name) => !names.includes(name));
    if (other !== undefined) throw malformedXml(`<${this.element.name}> cannot have <${other.slice(0, 100)}>.`);
    return this;
  }

  all(name: string): RequestElement[] {
    return this.#children(name).map((child) => new RequestElement(child));
  }

  texts(name: string): string[] {
    const children = this.#children(name);
    if (children.some((child) => child.children.some((node) => node instanceof XmlElement))) {
      throw malformedXml(`<${name}> may hold only text.`);
    }
    return children.map(({ text }) => text);
  }

  optional(name: string): string | undefined {
    const texts = this.texts(name);
    if (texts.length > 1) throw malformedXml(`<${this.element.name}> may have only one <${name}>.`);
    return texts[0];
  }

  required(name: string): string {
    const text = this.optional(name);
    if (text === undefined) throw malformedXml(`<${this.element.name}> needs a <${name}>.`);
    return text;
  }

  #children(name?: string): XmlElement[] {
    return this.element.children.filter(
      (child): child is XmlElement => child instanceof XmlElement && (name === undefined || child.name === name),
    );
  }
}

export const malformedXml = (message: string): S3Error => new S3Error('MalformedXML', message);
