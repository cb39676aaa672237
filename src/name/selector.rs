//! The short ways to ask for a package in a command or a project: `node`, `node@22`, `dev-lang.node@22`.

use super::{FullName, Platform};

/// The version that stands for "any version".
pub const LATEST: &str = "latest";

/// Words that mark a version as a pre-release. `-r1` and `_p1` are revisions of a release.
const PRE_RELEASE_WORDS: [&str; 9] = [
    "alpha", "beta", "canary", "dev", "nightly", "pre", "preview", "rc", "snapshot",
];

/// `NAME[@VERSION][.OS.ARCH]`, split into its parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector<'a> {
    /// A prefix or, if it has no dot, the second section of a name.
    pub name: &'a str,
    /// The start of a version, up to a dot or its end.
    pub version: Option<&'a str>,
    pub platform: Option<Platform>,
}

impl<'a> Selector<'a> {
    pub fn parse(text: &'a str) -> Self {
        let (rest, platform) = split_platform(text);
        let (name, version) = rest.rsplit_once('@').unwrap_or((rest, LATEST));
        Self {
            platform,
            ..Self::new(name, version)
        }
    }

    /// `name` may end in a platform. `version` may be [`LATEST`], or start with a `v`.
    pub fn new(name: &'a str, version: &'a str) -> Self {
        let (name, platform) = split_platform(name);
        let without_v = version
            .strip_prefix('v')
            .filter(|rest| starts_with_digit(rest));
        Self {
            name,
            version: (!version.eq_ignore_ascii_case(LATEST)).then(|| without_v.unwrap_or(version)),
            platform,
        }
    }

    /// Whether the name lacks its category.
    pub fn is_short(&self) -> bool {
        !self.name.contains('.')
    }

    /// Whether `package` is among the packages that this can select.
    pub fn matches(&self, package: &FullName) -> bool {
        let has_name = match self.is_short() {
            true => package.short_name() == self.name,
            false => package.has_prefix(self.name),
        };
        let has_version = |version| {
            let rest = package.version().strip_prefix(version);
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        };
        has_name
            && self.version.is_none_or(has_version)
            && self
                .platform
                .is_none_or(|platform| platform == package.platform())
    }

    /// Gives a short name the category of `earlier`, the package that it selected before. A package
    /// of the same name that was since published in another category then cannot take its place.
    ///
    /// `None` if the name has a category.
    pub fn in_category_of(self, earlier: &'a FullName) -> Option<Self> {
        let name = earlier.package();
        self.is_short().then_some(Self { name, ..self })
    }
}

impl std::fmt::Display for Selector<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(self.name)?;
        self.version
            .iter()
            .try_for_each(|version| write!(out, "@{version}"))?;
        self.platform
            .iter()
            .try_for_each(|platform| write!(out, ".{platform}"))
    }
}

impl FullName {
    /// The first two sections, which all parts and versions of a package share: `dev-vcs.git`.
    pub fn package(&self) -> &str {
        let second_dot = self.text.match_indices('.').nth(1);
        second_dot.map_or(&self.text, |(dot, _)| &self.text[..dot])
    }

    /// The second section: `git`.
    pub fn short_name(&self) -> &str {
        self.text.split('.').nth(1).unwrap_or_default()
    }

    /// Whether the version is like `1.0-rc1`, `1.0-beta.2` or `3.14.0a1`.
    pub fn is_pre_release(&self) -> bool {
        let version = self.version().to_ascii_lowercase();
        let mut words = version.split(|c: char| !c.is_ascii_alphabetic());
        // A letter without a number, as in `2024a`, is a release.
        let before_number = version.trim_end_matches(|c: char| c.is_ascii_digit());
        let is_numbered_alpha_or_beta = before_number.len() < version.len()
            && (before_number.strip_suffix(['a', 'b']))
                .is_some_and(|rest| !rest.contains(|c: char| c.is_ascii_alphabetic()));
        is_numbered_alpha_or_beta || words.any(|word| PRE_RELEASE_WORDS.contains(&word))
    }
}

fn split_platform(text: &str) -> (&str, Option<Platform>) {
    Platform::split_suffix(text).map_or((text, None), |(rest, platform)| (rest, Some(platform)))
}

fn starts_with_digit(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(version: &str) -> FullName {
        format!("dev-lang.node.core.{version}.linux.amd64")
            .parse()
            .unwrap()
    }

    #[test]
    fn a_version_matches_up_to_a_dot() {
        for text in [
            "node",
            "node@22",
            "node@v22.1",
            "dev-lang.node@latest",
            "node@22.linux.amd64",
        ] {
            assert!(Selector::parse(text).matches(&node("22.1")), "{text}");
        }
        for text in [
            "nod",
            "core",
            "node@2",
            "node@",
            "node@22.1.0",
            "node.linux.arm64",
        ] {
            assert!(!Selector::parse(text).matches(&node("22.1")), "{text}");
        }
    }

    #[test]
    fn revisions_and_lettered_releases_are_not_pre_releases() {
        for version in [
            "1.0-rc1",
            "1.0-beta.2",
            "1.0_alpha3",
            "1.26rc2",
            "3.14.0a1",
            "3.14.0-b2",
        ] {
            assert!(node(version).is_pre_release(), "{version}");
        }
        for version in [
            "1.0",
            "2024a",
            "1.1.1b",
            "1.2-3",
            "1.2-r1",
            "9.6_p1",
            "1.6-2+deb12u1",
        ] {
            assert!(!node(version).is_pre_release(), "{version}");
        }
    }
}
