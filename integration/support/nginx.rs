//! A real nginx on a loopback port.

use std::fs;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::server::Port;
use super::{Running, Scratch, run, wait_until};

pub struct Nginx {
    _process: Running,
    scratch: Scratch,
    port: Port,
    scheme: &'static str,
}

impl Nginx {
    /// `http` is the content of the `http` block. In it, `@LISTEN@` stands for the address and
    /// `@DIR@` for a scratch directory.
    #[track_caller]
    pub fn start(http: &str) -> Self {
        Self::launch(Scratch::new(), "http", http)
    }

    /// Serves `root` over HTTPS, with a certificate for 127.0.0.1 and localhost.
    #[track_caller]
    pub fn https(root: &Path) -> Self {
        let scratch = Scratch::new();
        let script = "
            new='openssl req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256'
            $new -subj /CN=authority -keyout authority.key -out authority.pem
            $new -subj /CN=localhost -keyout server.key -out server.pem \
                -CA authority.pem -CAkey authority.key -addext basicConstraints=CA:FALSE \
                -addext subjectAltName=DNS:localhost,IP:127.0.0.1";
        run(Command::new("sh")
            .args(["-ec", script])
            .current_dir(scratch.path()))
        .success();
        let http = format!(
            "server {{
                listen @LISTEN@ ssl;
                ssl_certificate @DIR@/server.pem;
                ssl_certificate_key @DIR@/server.key;
                root {};
            }}",
            root.display()
        );
        Self::launch(scratch, "https", &http)
    }

    #[track_caller]
    fn launch(scratch: Scratch, scheme: &'static str, http: &str) -> Self {
        let port = Port::reserve();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path @DIR@/{kind}_temp;"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid @DIR@/pid;
            events {{}}
            http {{ access_log @DIR@/access.log; {temporary}\n{http}\n}}"
        );
        let config = config.replace("@LISTEN@", &port.address().to_string());
        let config = scratch.write("nginx.conf", config.replace("@DIR@", &scratch.arg(".")));
        let nginx = || {
            let mut command = Command::new("/usr/sbin/nginx");
            command
                .args(["-e", "stderr", "-p"])
                .arg(scratch.path())
                .arg("-c")
                .arg(&config);
            command
        };
        run(nginx().arg("-t")).success();
        let process = Running::start(&mut nginx());
        wait_until("nginx listens", || {
            TcpStream::connect(port.address()).is_ok()
        });
        Self {
            _process: process,
            scratch,
            port,
            scheme,
        }
    }

    /// The base URL, with a trailing slash.
    pub fn url(&self) -> String {
        format!("{}://{}/", self.scheme, self.port.address())
    }

    /// The certificate that `SSL_CERT_FILE` must name for [`Nginx::https`].
    pub fn authority(&self) -> PathBuf {
        self.scratch.join("authority.pem")
    }

    pub fn access_log(&self) -> String {
        fs::read_to_string(self.scratch.join("access.log")).unwrap()
    }
}
