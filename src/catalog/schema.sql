-- One row.
CREATE TABLE counters (
    next_inode INTEGER NOT NULL,
    -- Random, so that a rebuilt catalog cannot repeat a value.
    revision INTEGER NOT NULL,
    -- Names the set of installed packages that `packages` and `bindings` reflect.
    held TEXT NOT NULL
);
INSERT INTO counters VALUES (2, random(), '');

-- A platform whose repository has published nothing has no signer and an empty version.
CREATE TABLE platforms (
    platform TEXT PRIMARY KEY,
    version TEXT NOT NULL,
    signer BLOB,
    packages INTEGER NOT NULL
) WITHOUT ROWID;

-- Only what resolving a name needs. A package that is neither published nor installed is retired.
CREATE TABLE packages (
    first_inode INTEGER PRIMARY KEY,
    inodes INTEGER NOT NULL,
    id BLOB NOT NULL,
    platform TEXT NOT NULL,
    name TEXT NOT NULL,
    collation BLOB NOT NULL,
    published INTEGER NOT NULL DEFAULT 0,
    installed INTEGER NOT NULL DEFAULT 0,
    -- An installed program finds one of its libraries through ld.so.cache.
    linked INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX packages_by_name ON packages (platform, collation);
CREATE INDEX packages_by_id ON packages (id);
CREATE INDEX packages_installed ON packages (platform, collation) WHERE installed;
CREATE INDEX packages_retired ON packages (id) WHERE NOT published AND NOT installed;

-- In the tables below, `package` is a package's first inode.
CREATE TABLE records (
    package INTEGER PRIMARY KEY,
    size INTEGER NOT NULL,
    path TEXT NOT NULL,
    header BLOB NOT NULL,
    signature BLOB NOT NULL,
    metadata BLOB NOT NULL
);

-- `hash` is the SHA-256 of `cache`, whose bytes are served without opening the package.
CREATE TABLE libraries (package INTEGER PRIMARY KEY, hash BLOB NOT NULL, cache BLOB NOT NULL);

-- `commands` is a JSON array.
CREATE TABLE summaries (
    package INTEGER PRIMARY KEY,
    description TEXT NOT NULL,
    commands TEXT NOT NULL
);

CREATE TABLE commands (command TEXT, package INTEGER, PRIMARY KEY (command, package)) WITHOUT ROWID;

-- Which packages have each run of three characters in their name or summary, in lower case.
CREATE VIRTUAL TABLE trigrams USING fts5 (
    text, content = '', detail = none, columnsize = 0, tokenize = 'trigram case_sensitive 1'
);
CREATE VIRTUAL TABLE trigram_terms USING fts5vocab (trigrams, row);

CREATE TABLE pins (
    platform TEXT,
    channel TEXT,
    prefix TEXT,
    version TEXT NOT NULL,
    PRIMARY KEY (platform, channel, prefix)
) WITHOUT ROWID;

-- Prefixes that installed packages refer to, and where they lead.
CREATE TABLE bindings (prefix TEXT PRIMARY KEY, package INTEGER NOT NULL) WITHOUT ROWID;

-- Inode ranges of what is not a signed package.
CREATE TABLE allocations (
    first_inode INTEGER PRIMARY KEY,
    count INTEGER NOT NULL,
    key TEXT NOT NULL
);
CREATE INDEX allocations_by_key ON allocations (key);
