type LogLine = (fields: object, message: string) => void;

/** The part of pino that nodes use. Users' text goes into `fields`, where it is escaped, never into `message`. */
export interface Logger {
  debug: LogLine;
  info: LogLine;
  warn: LogLine;
  error: LogLine;
}

const ignore: LogLine = () => {};

export const silentLogger: Logger = { debug: ignore, info: ignore, warn: ignore, error: ignore };
