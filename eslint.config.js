import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import importX, { createNodeResolver } from 'eslint-plugin-import-x';
import globals from 'globals';
import typescript from 'typescript-eslint';

// Imports point down this list only. Folders in one row do not import each other.
const LAYERS = [
  ['cli'],
  ['drill'],
  ['node'],
  ['api'],
  ['client'],
  ['backup', 'users'],
  ['replication'],
  ['membership'],
  ['storage'],
  ['transport'],
  ['ring', 'protocol'],
  ['runtime'],
];
const SERVER_ONLY = ['backup', 'users', 'replication', 'membership', 'storage', 'transport'];

const importDirection = LAYERS.flatMap((row, depth) =>
  row.map((folder) => {
    const above = LAYERS.slice(0, depth + 1).flat();
    const barred = [...above, ...(folder === 'client' ? SERVER_ONLY : [])].filter((other) => other !== folder);
    const patterns = barred.map((other) => ({
      regex: `^(\\.\\./)+${other}/`,
      message: `${folder}/ may not import ${other}/.`,
    }));
    return { files: [`src/${folder}/**`], rules: { 'no-restricted-imports': ['error', { patterns }] } };
  }),
);

// The same holds for the sub-folders of each folder here.
const SUB_FOLDERS = {
  api: [['s3'], ['native', 'http', 'resp'], ['operations'], ['connection']],
  backup: [['cluster', 'lan'], ['chunks']],
  'backup/cluster': [['holder'], ['copies'], ['catalog']],
  'backup/lan': [['owner'], ['holder'], ['wire'], ['db']],
  cli: [['store', 'testclient']],
  client: [['backups', 'export', 'watch'], ['routing'], ['connection', 'output']],
  membership: [['changes'], ['gossip'], ['state'], ['view']],
  replication: [['workers', 'atomic', 'watch'], ['sync'], ['quorum'], ['local']],
  storage: [['values'], ['records'], ['index'], ['segments'], ['engine']],
};

const subFolderZones = Object.entries(SUB_FOLDERS).flatMap(([parent, rows]) =>
  rows.flatMap((row, depth) =>
    row.flatMap((folder) => {
      const above = rows.slice(0, depth + 1).flat();
      return above
        .filter((other) => other !== folder)
        .map((other) => ({
          target: `src/${parent}/${folder}`,
          from: `src/${parent}/${other}`,
          message: `In ${parent}/, ${folder}/ may not import ${other}/.`,
        }));
    }),
  ),
);

const importGraph = {
  files: ['src/**/*.{ts,js}'],
  plugins: { 'import-x': importX },
  settings: {
    'import-x/extensions': ['.ts', '.js'],
    'import-x/ignore': ['node_modules'],
    'import-x/resolver-next': [createNodeResolver({ extensionAlias: { '.js': ['.ts', '.js'] } })],
  },
  rules: {
    // A circle of types cannot fail at load, but it still leaves a reader no file to start with.
    'import-x/no-cycle': ['error', { includeTypes: true, ignoreExternal: true }],
    'import-x/no-restricted-paths': ['error', { basePath: import.meta.dirname, zones: subFolderZones }],
  },
};

// The simulator replays a seed only if these folders get time and chance from what they are handed.
const deterministic = {
  files: [
    'src/{membership,replication,backup,users,client}/**',
    'src/api/*.ts',
    'src/api/{native,operations,connection}/**',
  ],
  // It replaces the library's environment, and runs its operations on keys only.
  ignores: ['src/client/{backups,output}/**', 'src/client/connection/environment.ts', 'src/client/node-control.ts'],
  rules: {
    'no-restricted-globals': ['error', 'setTimeout', 'setInterval', 'setImmediate', 'performance'],
    'no-restricted-properties': ['error', { object: 'Date', property: 'now' }, { object: 'Math', property: 'random' }],
    'no-restricted-syntax': [
      'error',
      { selector: 'ImportDeclaration[source.value=/^node:timers/]', message: 'Take time from a Clock.' },
    ],
  },
};

export default defineConfig(
  { ignores: ['dist/', 'data/'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] },
  },
  { files: ['test/**/*.ts', '*.ts'], extends: [typescript.configs.recommended] },
  importDirection,
  importGraph,
  deterministic,
);
