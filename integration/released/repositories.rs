//! The released client reads what this program publishes.

use super::*;

#[test]
#[ignore = "needs the released program: make check-released"]
fn the_released_client_reads_a_new_repository() {
    let publisher = Publisher::new(PROGRAM);
    let server = Server::start(publisher.directory());
    let client = publisher.new_client().repo(server.url());
    let mount = mount_by(released_program(), &client);
    assert!(mount.read("app.tool/data") == tool_data(1));
    released(&client, "install app.tool");
    released(&client, "list --all").prints("sys.zone.1");

    publisher.add_tool(2);
    publisher.add_tool(3);
    publisher.run("pin repo stable app.tool 2");
    publisher.publish();
    released(&client, "upgrade");
    assert!(mount.read("app.tool/data") == tool_data(2));
    released(&client, "run -- tool").prints("tool 2 UTC");
    released(&client, "verify");

    publisher.run(&format!("withdraw repo {}", full("app.tool.3")));
    publisher.publish();
    released(&client, "update");
    assert!(!mount.exists("app.tool.3"));
}

#[test]
#[ignore = "needs the released program: make check-released"]
fn this_program_continues_a_released_repository_with_its_key() {
    let mut publisher = Publisher::new(released_program());
    let client = publisher.new_client();
    released(&client, "install app.tool");

    publisher.program = PROGRAM.into();
    publisher.add_tool(2);
    released(&client, "upgrade");
    released(&client, "run -- tool").prints("tool 2 UTC");
    released(&client, "run app.tool.1 -- tool").prints("tool 1 UTC");
}

#[test]
#[ignore = "needs the released program: make check-released"]
fn each_program_reads_a_mirror_that_the_other_made() {
    let programs = [released_program(), PROGRAM.into()];
    for (reader, copier) in programs.iter().zip(programs.iter().rev()) {
        let publisher = Publisher::new(PROGRAM);
        let client = publisher.new_client();
        let line = format!("mirror {} copy app.tool", publisher.directory().display());
        run_line(copier, &client, &line).success();
        let client = client.clone().repo(client.home().join("copy"));
        let ran = run_line(reader, &client, "run app.tool -- tool");
        ran.success().prints("tool 1 UTC");
    }
}
