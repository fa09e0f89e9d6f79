# A Debian machine for the testbed, under VirtualBox or libvirt. See docs/install.md.

PORTS = { "map" => 8470, "prometheus" => 9090 }
CPUS = 4
MEMORY_MB = 4096

# hubcache listens on the guest's loopback, and VirtualBox delivers a forwarded port to the guest's
# network card. So it delivers to a second port, from which systemd relays to the loopback.
RELAY_OFFSET = 10_000
RELAY = <<~'SHELL'
  set -eu
  name=hubcache-$1-relay
  cat >"/etc/systemd/system/$name.socket" <<END
  [Socket]
  ListenStream=0.0.0.0:$3
  [Install]
  WantedBy=sockets.target
  END
  cat >"/etc/systemd/system/$name.service" <<END
  [Service]
  ExecStart=/lib/systemd/systemd-socket-proxyd 127.0.0.1:$2
  DynamicUser=yes
  END
  systemctl daemon-reload
  systemctl enable --now "$name.socket"
SHELL

SETUP = <<~'SHELL'
  set -eu
  bash /vagrant/run setup
  ln -sf /vagrant/.venv/bin/hubcache /usr/local/bin/hubcache
  echo 'cd /vagrant' >/etc/profile.d/hubcache.sh
SHELL

Vagrant.configure("2") do |config|
  config.vm.box = "debian/bookworm64"
  config.vm.hostname = "hubcache"

  # A one-way copy needs neither guest additions nor NFS, and each side keeps its own .venv.
  # Nothing is deleted from the guest, so results made there outlive `vagrant rsync`.
  config.vm.synced_folder ".", "/vagrant",
    type: "rsync",
    rsync__args: ["--archive", "--compress"],
    rsync__exclude: [".venv/", ".git/", "__pycache__/", ".*_cache/"]

  config.vm.provision "setup", type: "shell", inline: SETUP

  config.vm.provider "virtualbox" do |machine, override|
    machine.cpus = CPUS
    machine.memory = MEMORY_MB
    PORTS.each do |name, port|
      relay = port + RELAY_OFFSET
      override.vm.network "forwarded_port", id: name, host_ip: "127.0.0.1", host: port, guest: relay
      override.vm.provision "#{name}-relay", type: "shell", inline: RELAY, args: [name, port, relay]
    end
  end

  config.vm.provider "libvirt" do |machine, override|
    machine.cpus = CPUS
    machine.memory = MEMORY_MB
    # libvirt forwards through SSH, which reaches the guest's loopback by itself.
    PORTS.each do |name, port|
      override.vm.network "forwarded_port",
        id: name, host_ip: "127.0.0.1", host: port, guest_ip: "127.0.0.1", guest: port
    end
  end

  config.vm.post_up_message = <<~TEXT
    Start the demo:  vagrant ssh -c "sudo hubcache demo --watch"
    Live map:        http://127.0.0.1:#{PORTS["map"]}/
    Prometheus:      http://127.0.0.1:#{PORTS["prometheus"]}/
  TEXT
end
