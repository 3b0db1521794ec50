import java.io.*;
import java.net.*;
import java.nio.file.*;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.activemq.artemis.api.core.*;
import org.apache.activemq.artemis.core.config.impl.ConfigurationImpl;
import org.apache.activemq.artemis.core.security.*;
import org.apache.activemq.artemis.core.server.*;
import org.apache.activemq.artemis.core.server.plugin.ActiveMQServerMessagePlugin;
import org.apache.activemq.artemis.core.settings.impl.AddressSettings;
import org.apache.activemq.artemis.spi.core.security.ActiveMQSecurityManager;

/**
 * Artemis with queues that subscribe to topics, as Solace's do. It checks passwords, and no ACLs.
 *
 * <p>Arguments: a host, a port for AMQP and MQTT, and a port for orders. The SEMP stand-in sends one
 * order a connection, as a line of words with tabs between them, and reads one line back.
 */
public class SolaceLike implements ActiveMQServerMessagePlugin {
  /** The orders whose effect Artemis does not store. */
  private static final Path JOURNAL = Path.of("orders");

  private final Map<String, String> passwords = new ConcurrentHashMap<>();
  private final Map<String, Set<String>> subscriptions = new ConcurrentHashMap<>();
  /** The seconds for which a queue keeps a message, where that is limited. */
  private final Map<String, Long> lifetimes = new ConcurrentHashMap<>();
  private ActiveMQServer server;

  public static void main(String[] args) throws Exception {
    new SolaceLike().serve(args[0], args[1], Integer.parseInt(args[2]));
  }

  private void serve(String host, String port, int orderPort) throws Exception {
    if (Files.exists(JOURNAL)) {
      Files.readAllLines(JOURNAL).forEach(line -> remember(line.split("\t")));
    }
    var config = new ConfigurationImpl();
    config.setJournalType(JournalType.NIO).setJournalDatasync(false).setJMXManagementEnabled(false);
    config.setAuthenticationCacheSize(0).setMaxDiskUsage(-1).registerBrokerPlugin(this);
    config.getWildcardConfiguration().setDelimiter('/').setSingleWord('+');
    config.addAddressSetting("#", new AddressSettings().setAutoCreateQueues(false).setMaxDeliveryAttempts(-1));
    config.addAcceptorConfiguration("all", "tcp://" + host + ":" + port
        + "?protocols=AMQP,MQTT;anycastPrefix=queue://;multicastPrefix=topic://");
    // Artemis drops a message that none of its own bindings takes, whatever queues a plugin adds.
    var everywhere = QueueConfiguration.of("everywhere").setAddress("#").setDurable(false).setRingSize(1L);
    config.addQueueConfiguration(everywhere.setRoutingType(RoutingType.MULTICAST));
    server = ActiveMQServers.newActiveMQServer(config, null, new Passwords(), true);
    server.start();
    try (var listener = new ServerSocket(orderPort, 50, InetAddress.getByName(host))) {
      System.out.println("ready for orders");
      while (true) {
        try (var socket = listener.accept()) {
          var line = new BufferedReader(new InputStreamReader(socket.getInputStream())).readLine();
          socket.getOutputStream().write((execute(line) + "\n").getBytes());
        }
      }
    }
  }

  private String execute(String line) throws Exception {
    var words = line.split("\t");
    var name = SimpleString.of(words[1]);
    switch (words[0]) {
      case "count":
        return Long.toString(server.locateQueue(name).getMessageCount());
      case "queue":
        var queue = QueueConfiguration.of(name).setRoutingType(RoutingType.ANYCAST);
        queue.setExclusive(words[2].equals("exclusive"));
        if (server.locateQueue(name) == null) {
          server.createQueue(queue);
        } else {
          server.updateQueue(queue);
        }
        break;
      case "unqueue":
        server.destroyQueue(name, null, false, true);
        break;
      default:
    }
    remember(words);
    Files.writeString(JOURNAL, line + "\n", StandardOpenOption.CREATE, StandardOpenOption.APPEND);
    return "done";
  }

  private void remember(String[] words) {
    switch (words[0]) {
      case "user" -> passwords.put(words[1], words[2]);
      case "unuser" -> passwords.remove(words[1]);
      case "queue" -> lifetimes.compute(words[1], (q, old) -> words.length > 3 ? Long.valueOf(words[3]) : null);
      case "subscribe" -> subscriptions.computeIfAbsent(words[1], q -> ConcurrentHashMap.newKeySet()).add(words[2]);
      case "unsubscribe" -> subscriptions.get(words[1]).remove(words[2]);
      case "unqueue" -> subscriptions.remove(words[1]);
      default -> throw new IllegalArgumentException(words[0]);
    }
  }

  private static boolean matches(String subscription, String topic) {
    return topic.matches(subscription.replace(".", "\\.").replace("*", "[^/]*").replace(">", ".+"));
  }

  @Override
  public void beforeMessageRoute(Message message, RoutingContext context, boolean direct, boolean unique) {
    var topic = message.getAddress().replaceFirst("^topic://", "");
    context.setReusable(false);
    limitLifetime(message, topic.replaceFirst("^queue://", ""));
    subscriptions.forEach((name, topics) -> {
      // Artemis routes its own notifications under a lock, where looking for a queue would deadlock.
      var isWanted = topics.stream().anyMatch(subscription -> matches(subscription, topic));
      var queue = isWanted ? server.locateQueue(name) : null;
      if (queue != null) {
        context.addQueue(queue.getAddress(), queue);
        limitLifetime(message, name);
      }
    });
  }

  /** Artemis has one expiry for a message in all its queues. Weir gives a topic's queues the same. */
  private void limitLifetime(Message message, String queue) {
    var seconds = lifetimes.get(queue);
    if (seconds != null) {
      message.setExpiration(System.currentTimeMillis() + seconds * 1000);
    }
  }

  private class Passwords implements ActiveMQSecurityManager {
    @Override
    public boolean validateUser(String user, String password) {
      return user != null && password != null && password.equals(passwords.get(user));
    }

    @Override
    public boolean validateUserAndRole(String user, String password, Set<Role> roles, CheckType check) {
      return validateUser(user, password);
    }
  }
}
