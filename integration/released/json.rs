//! Every JSON field of the released program is still printed, with its type.

use std::collections::BTreeSet;

use serde_json::Value;

use super::*;

/// Lines such as `status: .cache.limit is a number`.
#[derive(Default)]
struct Fields(BTreeSet<String>);

impl Fields {
    fn add(&mut self, path: &str, value: &Value) {
        self.0.insert(format!("{path} exists"));
        let kind = match value {
            // What was unknown may have become known.
            Value::Null => return,
            Value::Bool(_) => "a boolean",
            Value::Number(_) => "a number",
            Value::String(_) => "a string",
            Value::Array(items) => {
                (items.iter()).for_each(|item| self.add(&format!("{path}[]"), item));
                "a list"
            }
            Value::Object(fields) => {
                for (name, field) in fields {
                    // A number is data, such as an offset in a file, and no field's name.
                    let name = name.parse::<u64>().map_or(name.as_str(), |_| "NUMBER");
                    self.add(&format!("{path}.{name}"), field);
                }
                "an object"
            }
        };
        self.0.insert(format!("{path} is {kind}"));
    }
}

/// Runs every command that prints JSON, as a publisher and as a client.
fn fields_printed_by(program: &Path) -> BTreeSet<String> {
    let mut fields = Fields::default();
    let mut record = |client: &Client, label: &str, line: &str| {
        let ran = run_line(program, client, &format!("--json {line}")).success();
        fields.add(&format!("{label}: "), &ran.json());
    };
    let publisher = Publisher::new(program);
    let (client, repo) = (publisher.new_client(), publisher.directory());
    let repo = repo.display();

    record(&client, "status alone", "status");
    let mount = mount_by(program, &client);
    record(&client, "install", "install app.tool");

    let folder = publisher.write_tool(2);
    let pack = format!("pack {folder} --name app.tool.2 --sign key --out repo");
    let withdraw = format!("withdraw repo {}", full("app.tool.1"));
    for line in [
        "keygen other",
        &pack,
        "pin repo beta app.tool 2",
        "unpin repo beta app.tool",
        &withdraw,
        "publish repo --sign key",
    ] {
        record(&publisher.client, line, line);
    }
    for line in [
        "update",
        "upgrade --dry-run",
        "upgrade",
        "resolve app.tool",
        "which tool",
        "search tool",
        "info app.tool",
        "info sys.zone",
        "list --all",
        "history",
        "verify",
        "extract app.tool files",
        "env bash",
        "status",
        "rollback",
        "remove app.tool",
        "gc --keep 1",
        "trace app.tool -- true",
    ] {
        record(&client, line, line);
    }
    mount.unmount();
    for format in ["cdb", "crod", "eix", "edb"] {
        let (export, inspect) = (
            format!("export {format} {format}"),
            format!("inspect {format}"),
        );
        record(&client, &export, &export);
        record(&client, &inspect, &inspect);
    }
    for (folder, extension) in [("dist", "apkg"), ("db", "bin")] {
        let mut files = files_below(&publisher.directory().join(folder)).into_iter();
        let file = files.find(|file| file.extension().is_some_and(|found| found == extension));
        let line = format!("inspect {}", file.unwrap().display());
        record(&client, &format!("inspect a file in {folder}"), &line);
    }
    record(&client, "mirror", &format!("mirror {repo} copy"));
    let key = publisher.public_key();
    let add = format!("repo add team {repo} --key {}", key.display());
    record(&client, "repo add", &add);
    record(&client, "repo list", "repo list");
    record(&client, "repo remove", "repo remove team");
    fields.0
}

#[test]
#[ignore = "needs the released program: make check-released"]
fn every_field_is_still_printed() {
    let before = fields_printed_by(&released_program());
    assert!(before.contains("status: .cache.limit is a number"));
    let now = fields_printed_by(Path::new(PROGRAM));
    let lost: Vec<_> = before.difference(&now).collect();
    assert!(lost.is_empty(), "no longer true: {lost:#?}");
}
