//! A channel either applies, or the user is told that it does not.

use crate::support::*;

fn repo() -> Repo {
    let repo = Repo::with(["app.tool.1", "app.tool.2"]);
    repo.pin("testing", "app.tool", "1");
    repo
}

#[test]
fn a_channel_that_the_catalog_lacks_gets_a_warning_with_those_it_has() {
    let (repo, warning) = (repo(), "its channels are latest, stable, testing");
    let client = repo.client();
    for command in [
        &["resolve", "app.tool"][..],
        &["update"],
        &["run", "tool", "--", "tool"],
    ] {
        let asked = client.apkg([&["--channel", "Testing"], command].concat());
        asked.success().says(warning);
    }
    for channel in ["stable", "latest", "testing"] {
        let asked = client.apkg(["--channel", channel, "resolve", "app.tool"]);
        assert_eq!(asked.success().stderr, "");
    }

    let mount = Mount::adopt(&repo.client());
    let mounted = mount.apkg(["mount", "pkg", "--channel", "stabel"]);
    mounted.success().says(warning);
    mount.apkg(["status"]).success().prints(warning);
}

#[test]
fn run_follows_its_channel_or_refuses() {
    let client = repo().client();
    let on = |channel| client.apkg(["run", "--channel", channel, "tool", "--", "tool"]);
    on("testing").success().prints("app.tool.1");
    let _mount = client.mount();
    on("testing").failure().says("daemon follows stable");
    on("stable").success().prints("app.tool.2");
}
