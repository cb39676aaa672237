//! The nginx recipes of `docs/hosting/`, with only their addresses and directories replaced.

use std::path::Path;

use super::Nginx;

impl Nginx {
    #[track_caller]
    pub fn origin(root: &Path) -> Self {
        let recipe = include_str!("../../docs/hosting/origin.conf");
        Self::start(&on_loopback(recipe).replace("/srv/apkg", root.to_str().unwrap()))
    }

    #[track_caller]
    pub fn cache_for(origin_url: &str) -> Self {
        let address = origin_url
            .trim_start_matches("http://")
            .trim_end_matches('/');
        let recipe = on_loopback(include_str!("../../docs/hosting/cache.conf"))
            .replace("pkgs.example.org:80", address)
            .replace("pkgs.example.org", address)
            .replace("/var/cache/nginx-apkg", "@DIR@/cache");
        Self::start(&recipe)
    }
}

fn on_loopback(recipe: &str) -> String {
    assert!(recipe.contains("listen 80;"));
    recipe.replace("listen 80;", "listen @LISTEN@;")
}
